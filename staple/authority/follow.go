package authority

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"sync/atomic"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

const (
	syncTimeout = 10 * time.Minute

	// OpenSSL moves the old index away before it moves the new one in, so one failure to read means nothing.
	readAttempts = 6
	readPause    = 50 * time.Millisecond

	failurePause = time.Second // before a failed sync is tried again
	// A file's time may be this coarse, so a change soon after another can leave it as it was.
	fileTimeStep = 2 * time.Second
)

// SyncIndex brings Store up to date with the file Index, as a running Authority does. Without an Index it does nothing.
func (o Options) SyncIndex(ctx context.Context) error { return newFollower(o).catchUp(ctx) }

// follower copies an index.txt into a store whenever either has changed.
type follower struct {
	o       Options
	syncing wait.Mutex
	last    atomic.Pointer[syncResult]
}

// syncResult is how an attempt to copy the index ended.
type syncResult struct {
	at      time.Time
	err     error
	file    fs.FileInfo // from before the file was read
	edition Edition     // from before the store was read
	settled bool        // the file looked the same fileTimeStep earlier, so a further change would show
}

func newFollower(o Options) *follower { return &follower{o: o, syncing: wait.NewMutex()} }

// catchUp returns nil once the store has all that the file lists. If the file is unchanged, it costs one stat call.
func (f *follower) catchUp(ctx context.Context) error {
	return f.syncIf(ctx, f.fileChanged)
}

// refresh is catchUp that also looks for what a stat call cannot show: a change within one step of the file's time,
// and a store that has lost something.
func (f *follower) refresh(ctx context.Context) error {
	return f.syncIf(ctx, func(last *syncResult) bool {
		if f.fileChanged(last) || !last.settled && time.Since(last.at) >= fileTimeStep {
			return true
		}
		ctx, cancel := context.WithTimeout(ctx, storeTimeout)
		defer cancel()
		edition, err := f.o.Store.Edition(ctx, IssuerID(f.o.Issuer), time.Time{})
		return err == nil && edition != last.edition
	})
}

func (f *follower) fileChanged(last *syncResult) bool {
	now, err := os.Stat(f.o.Index)
	return err != nil || !unchanged(last.file, now)
}

func unchanged(a, b fs.FileInfo) bool {
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

// syncIf syncs if there has been no sync yet, if the last one failed a while ago, or if outdated says so of one that worked.
func (f *follower) syncIf(ctx context.Context, outdated func(last *syncResult) bool) error {
	if f.o.Index == "" {
		return nil
	}
	due := func(last *syncResult) bool {
		if last != nil && last.err != nil {
			return time.Since(last.at) >= failurePause
		}
		return last == nil || outdated(last)
	}
	last := f.last.Load()
	if !due(last) {
		return last.err
	}
	if err := f.syncing.Lock(ctx); err != nil {
		return err
	}
	defer f.syncing.Unlock()
	last = f.last.Load()
	if !due(last) {
		return last.err
	}
	result, err := f.sync(ctx, last)
	if err != nil {
		result.err = fmt.Errorf("follow the index: %w", err)
	}
	// A caller that has gone says nothing about the index. What it has copied stays.
	if ctx.Err() == nil {
		result.at = time.Now()
		f.last.Store(&result)
	}
	return result.err
}

func (f *follower) sync(ctx context.Context, last *syncResult) (result syncResult, err error) {
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	store, ok := f.o.Store.(Inventory)
	if !ok {
		return result, errNoInventory
	}
	issuer := IssuerID(f.o.Issuer)
	// Any time makes the store start an edition if it has none, so that an emptied store never looks unchanged.
	if result.edition, err = store.Edition(ctx, issuer, time.Unix(1, 0)); err != nil {
		return result, err
	}
	began := time.Now()
	index, file, err := f.read()
	for attempt := 1; err != nil && attempt < readAttempts && wait.For(ctx, readPause) == nil; attempt++ {
		index, file, err = f.read()
	}
	if err != nil {
		return result, err
	}
	result.file = file
	if last != nil && last.err == nil && unchanged(last.file, file) {
		result.settled = last.settled || began.Sub(last.at) >= fileTimeStep
	}
	changed, err := index.copyTo(ctx, store, issuer, true)
	if changed > 0 && f.o.Logger != nil {
		f.o.Logger.Info("took over revocations from the index", "index", f.o.Index, "revocations", changed)
	}
	return result, err
}

func (f *follower) read() (*Index, fs.FileInfo, error) {
	file, _ := os.Stat(f.o.Index) // if this fails and the read does not, the next look finds the file changed
	index, err := LoadIndex(f.o.Index)
	return index, file, err
}

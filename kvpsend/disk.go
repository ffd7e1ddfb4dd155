package kvpsend

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"

	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/wait"
)

const (
	appendPause   = 100 * time.Millisecond // lets changes gather
	syncInterval  = time.Second
	headerRefresh = time.Minute // keeps the records' age on disk near the truth
	saveRetry     = 5 * time.Second

	maxUnsaved = 200_000 // changes; past that, the whole file is written afresh
	minJournal = 4 << 20 // bytes that may always be appended before it is
)

// unsaved is what a Receiver has and its file lacks. A nil *unsaved ignores it all.
type unsaved struct {
	everything, header bool
	changes            []Change
	wake               chan struct{}
}

func (u *unsaved) add(c Change) {
	switch {
	case u == nil || u.everything:
	case len(u.changes) >= maxUnsaved:
		u.addEverything()
	default:
		u.changes = append(u.changes, c)
		wait.Poke(u.wake)
	}
}

func (u *unsaved) addHeader() {
	if u != nil {
		u.header = true
		wait.Poke(u.wake)
	}
}

func (u *unsaved) addEverything() {
	if u != nil {
		u.everything, u.changes = true, nil
		wait.Poke(u.wake)
	}
}

// Disk keeps a Receiver's records in a folder, so that it has them when it starts again.
// It writes in the background: no acknowledgement and no answer waits for it.
type Disk struct {
	receiver *Receiver
	path     string
	lock     *flock.Flock
	failing  atomic.Bool

	file          *os.File // open for appending; nil until the first whole write
	base, journal int      // bytes written whole, and appended since
	synced        time.Time
	dirty         bool      // something was appended since then
	savedUpdate   time.Time // as in the last header written
}

// OpenDisk loads what dir has into a new Receiver. The caller must then call Run.
// A damaged file is logged and passed over, since the senders have all that it had.
func OpenDisk(dir string, r *Receiver) (*Disk, error) {
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	d := &Disk{receiver: r, path: filepath.Join(dir, "records"), lock: flock.New(filepath.Join(dir, "lock"), flock.SetPermissions(0o600))}
	locked, err := d.lock.TryLock()
	if err != nil {
		return nil, err
	}
	if !locked {
		return nil, fmt.Errorf("another name server is using %s", dir)
	}
	durable.RemoveLeftovers(dir)
	if err := d.load(); err != nil {
		_ = d.lock.Close()
		return nil, fmt.Errorf("%s: %w", d.path, err)
	}
	return d, nil
}

func (d *Disk) load() error {
	r := d.receiver
	r.mu.Lock()
	defer r.mu.Unlock()
	err := readFile(d.path, r)
	switch {
	case errors.Is(err, errDamaged):
		r.log.Warn("could not read all saved records; the senders will bring the rest", "file", d.path, "error", err)
	case errors.Is(err, errOtherZone):
		r.log.Warn("the saved records are of another zone, and will be replaced", "file", d.path)
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	}
	if r.records != nil {
		r.log.Info("read the saved records", "file", d.path, "records", r.count, "database", r.binding.Serves.ID)
	}
	d.savedUpdate = r.updated
	r.unsaved = &unsaved{wake: make(chan struct{}, 1)}
	return nil
}

// Failing reports whether the latest write has failed.
func (d *Disk) Failing() bool { return d.failing.Load() }

// Run saves the records as they change, until ctx ends. It then ends the Receiver's lease for good and saves that too,
// so that senders need not wait for the lease when the next process starts.
func (d *Disk) Run(ctx context.Context) {
	defer d.lock.Close()
	defer d.closeFile()
	for last := false; !last; {
		last = !sleep(ctx, syncInterval, d.receiver.unsaved.wake)
		err := d.save(last)
		wasFailing := d.failing.Swap(err != nil)
		if err == nil {
			_ = wait.For(ctx, appendPause)
			continue
		}
		if !wasFailing {
			d.receiver.log.Error("could not save the records; will try again", "file", d.path, "error", err)
		}
		d.closeFile()
		_ = wait.For(ctx, saveRetry)
	}
}

func (d *Disk) closeFile() {
	if d.file != nil {
		_ = d.file.Close() // whatever it lacks, the senders have
		d.file = nil
	}
}

func (d *Disk) save(last bool) error {
	r := d.receiver
	r.mu.Lock()
	r.stopped = last
	todo, head := *r.unsaved, r.header()
	r.unsaved.everything, r.unsaved.header, r.unsaved.changes = false, false, nil
	aged := head.Updated.Sub(d.savedUpdate)
	changed := todo.everything || todo.header || len(todo.changes) > 0 || aged > headerRefresh || last || d.Failing()
	whole := changed && (todo.everything || d.file == nil || d.journal > max(d.base, minJournal))
	var sets [][]Record
	if whole {
		sets = slices.AppendSeq(make([][]Record, 0, len(r.records)), maps.Values(r.records))
	}
	r.mu.Unlock()

	var err error
	switch {
	case head.Position == Position{}:
		return nil
	case whole:
		err = d.writeWhole(encodeFile(head, sets))
	case changed:
		err = d.append(encodeJournal(head, todo.changes))
	}
	if err != nil {
		return err
	}
	if changed {
		d.savedUpdate = head.Updated
	}
	if !d.dirty || !last && time.Since(d.synced) < syncInterval {
		return nil
	}
	d.dirty, d.synced = false, time.Now()
	return d.file.Sync()
}

func (d *Disk) writeWhole(data []byte) (err error) {
	d.closeFile()
	if err := durable.WriteFile(d.path, data, 0o600); err != nil {
		return err
	}
	d.base, d.journal, d.dirty = len(data), 0, false
	d.file, err = os.OpenFile(d.path, os.O_WRONLY|os.O_APPEND, 0)
	return err
}

func (d *Disk) append(data []byte) error {
	d.journal += len(data)
	d.dirty = true
	_, err := d.file.Write(data)
	return err
}

package db

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state/model"
)

const (
	// Transactions of reports start at least this far apart, which leaves the database to publishing in between.
	reportPause = 20 * time.Millisecond

	publishPrecision = time.Minute
	maxPublishNotes  = 200_000
	rowsPerRefresh   = 200
)

type pendingReport struct {
	from   Installation
	report string // JSON
	stored bool
}

// Report stores what a device says of itself, in the place of what it said before.
// It returns ErrDisabled if the installation has been disabled or deleted, or got another secret, since it was read.
func (f *Fleet) Report(ctx context.Context, from Installation, report model.Report) error {
	p := &pendingReport{from: from, report: toJSON(report)}
	if err := f.reports.do(ctx, p); err != nil {
		return err
	}
	if !p.stored {
		return ErrDisabled
	}
	return nil
}

func (f *Fleet) storeReports(ctx context.Context, take func() []*pendingReport) error {
	reports := take()
	// A full batch has a queue behind it.
	if len(reports) < maxBatch {
		if err := wait.For(ctx, time.Until(f.nextReports)); err != nil {
			return err
		}
	}
	f.nextReports = time.Now().Add(reportPause)
	byID := map[string][]*pendingReport{}
	for _, p := range reports {
		byID[p.from.ID] = append(byID[p.from.ID], p)
	}
	return f.write(ctx, func(ctx context.Context, tx fleetTx) error {
		return tx.refresh(ctx, actorUnknown, slices.Collect(maps.Keys(byID)), func(e *entry) {
			for _, p := range byID[e.current.ID] {
				if !e.installation.Disabled && e.installation.secretHash == p.from.secretHash {
					e.current.Report, e.current.Reported, p.stored = p.report, tx.now.UnixMilli(), true
				}
			}
		})
	})
}

// publishNotes holds the installations that have published, until Tend writes that down.
type publishNotes struct {
	mu        sync.Mutex
	unwritten map[string]bool
	recent    map[string]bool // noted since recentEnd was set
	recentEnd time.Time
}

// NotePublish notes that an installation has published a token. It does not wait for the database:
// the next Tend or Close stores the note, and a crash before that loses it.
func (f *Fleet) NotePublish(id string) {
	n := &f.publishes
	n.mu.Lock()
	defer n.mu.Unlock()
	if now := time.Now(); now.After(n.recentEnd) || len(n.recent) >= maxPublishNotes {
		n.recent, n.recentEnd = map[string]bool{}, now.Add(publishPrecision)
	}
	if !n.recent[id] {
		n.recent[id] = true
		n.put(id)
	}
}

// put needs the lock.
func (n *publishNotes) put(id string) {
	if n.unwritten == nil {
		n.unwritten = map[string]bool{}
	}
	if len(n.unwritten) < maxPublishNotes {
		n.unwritten[id] = true
	}
}

func (n *publishNotes) take() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	ids := slices.Sorted(maps.Keys(n.unwritten))
	n.unwritten = nil
	return ids
}

func (n *publishNotes) putBack(ids []string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, id := range ids {
		n.put(id)
	}
}

func (f *Fleet) storePublishes(ctx context.Context) error {
	ids := f.publishes.take()
	for len(ids) > 0 {
		chunk := ids[:min(len(ids), rowsPerRefresh)]
		err := f.write(ctx, func(ctx context.Context, tx fleetTx) error {
			return tx.refresh(ctx, actorUnknown, chunk, func(e *entry) { e.current.notePublish(tx.now) })
		})
		if err != nil {
			f.publishes.putBack(ids)
			return err
		}
		ids = ids[len(chunk):]
	}
	return nil
}

func (m *member) notePublish(now time.Time) {
	m.Published = now.UnixMilli()
	if m.FirstPublished == 0 {
		m.FirstPublished = m.Published
	}
	// A device that renews and no longer reports has had reports switched off. Its last one would soon read as expired.
	if now.Sub(timeOf(m.Reported)) > reportSilence {
		m.Report, m.Reported = "", 0
	}
}

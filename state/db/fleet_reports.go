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
	// Transactions of reports start at least this far apart. On SQLite a publish may have to wait for one, so they
	// are kept short. On PostgreSQL none does, and fewer cost less.
	sqliteReportPause   = 10 * time.Millisecond
	postgresReportPause = 50 * time.Millisecond

	// It changes nothing if the row is no longer as it was read.
	renewReport = `UPDATE fleet SET reported = $2, due = $3 WHERE id = $1 AND reported = $4 AND state = $5 AND conditions = $6`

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
	byID := map[string][]*pendingReport{}
	for _, p := range reports {
		byID[p.from.ID] = append(byID[p.from.ID], p)
	}
	f.nextReports = time.Now().Add(postgresReportPause)
	var repeats []repeatedReport
	if f.store.postgres == "" {
		f.nextReports = time.Now().Add(sqliteReportPause)
		var err error
		repeats, err = f.findRepeats(ctx, byID)
		if err != nil {
			return err
		}
	}
	return f.write(ctx, func(ctx context.Context, tx fleetTx) error {
		for _, r := range repeats {
			m := r.member
			n, err := tx.exec(ctx, renewReport, m.ID, m.Reported, m.Due, r.lastReported, string(m.State), m.Conditions)
			if err != nil {
				return err
			}
			if n > 0 {
				byID[m.ID][0].stored = true
				delete(byID, m.ID)
			}
		}
		return tx.storeReports(ctx, byID)
	})
}

// repeatedReport says what the last one did, so only its times need to be written.
type repeatedReport struct {
	member       member // with the new times
	lastReported int64
}

// findRepeats does most of the work for most reports before they take SQLite's one writer.
func (f *Fleet) findRepeats(ctx context.Context, byID map[string][]*pendingReport) (repeats []repeatedReport, err error) {
	entries, err := loadEntries(ctx, f.store.read(), slices.Collect(maps.Keys(byID)))
	if err != nil {
		return nil, err
	}
	now := time.Now()
	for _, e := range entries {
		m, reports := e.current, byID[e.current.ID]
		if len(reports) != 1 || !reports[0].isFrom(e.installation) || reports[0].report != m.Report {
			continue
		}
		c, err := m.contents()
		if err != nil {
			return nil, err
		}
		m.Reported = now.UnixMilli()
		m.keep(m.assess(c, now))
		renewed := e.stored
		renewed.Reported, renewed.Due = m.Reported, m.Due
		if m == renewed {
			repeats = append(repeats, repeatedReport{m, e.stored.Reported})
		}
	}
	return repeats, nil
}

func (p *pendingReport) isFrom(i Installation) bool {
	return !i.Disabled && i.secretHash == p.from.secretHash
}

func (tx fleetTx) storeReports(ctx context.Context, byID map[string][]*pendingReport) error {
	if len(byID) == 0 {
		return nil
	}
	return tx.refresh(ctx, actorUnknown, slices.Collect(maps.Keys(byID)), func(e *entry) {
		for _, p := range byID[e.current.ID] {
			if p.isFrom(e.installation) {
				e.current.Report, e.current.Reported, p.stored = p.report, tx.now.UnixMilli(), true
			}
		}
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

package db

import (
	"context"
	"slices"
	"time"
)

const (
	comparedAtATime = 5000
	pauseOfPasses   = 30 * time.Second
	pauseOfPruning  = 10 * time.Minute
	prunedAtATime   = 2000

	// Subqueries in place of joins have PostgreSQL look each row up, and not read a whole table.
	selectUnlike = `SELECT id FROM installations i WHERE id > $1 AND id <= $2 AND id <> '` + orphansID + `'
			AND (SELECT f.disabled = i.disabled AND f.created = i.created FROM fleet f WHERE f.id = i.id) IS NOT TRUE
		UNION ALL SELECT id FROM fleet f WHERE id > $1 AND id <= $2 AND (SELECT 1 FROM installations i WHERE i.id = f.id) IS NULL`
	// A stretch ends where either table has had so many rows, or else with the last of both.
	selectStretchEnd = `SELECT coalesce(min(last) FILTER (WHERE n = $2), max(last), '') FROM (
		SELECT max(id) AS last, count(*) AS n FROM (SELECT id FROM installations WHERE id > $1 ORDER BY id LIMIT $2) AS i
		UNION ALL SELECT max(id), count(*) FROM (SELECT id FROM fleet WHERE id > $1 ORDER BY id LIMIT $2) AS f) AS ends`
)

// Tend does a little of the fleet's upkeep, and reports whether more is waiting. A server calls it every few seconds.
// It stores the times of publishes, moves on the states that time has changed, and looks through a stretch
// of the installations for what earlier releases have done.
func (f *Fleet) Tend(ctx context.Context) (more bool, err error) {
	f.tending.Lock()
	defer f.tending.Unlock()
	if err := f.storePublishes(ctx); err != nil {
		return false, err
	}
	more, err = f.settle(ctx)
	if err != nil {
		return false, err
	}
	if time.Now().After(f.nextPass) {
		end, unlike, err := f.compare(ctx, f.compared)
		if err != nil {
			return false, err
		}
		f.compared = end
		more = more || unlike >= rowsPerRefresh
		if end == "" {
			f.nextPass = time.Now().Add(pauseOfPasses)
		}
	}
	if time.Now().After(f.nextPrune) {
		pruned, err := f.prune(ctx)
		if err != nil || pruned >= prunedAtATime {
			return err == nil, err
		}
		f.nextPrune = time.Now().Add(pauseOfPruning)
	}
	return more, nil
}

// CatchUp does at once the upkeep that filters and counts depend on, for a command that may run where no server does.
// It compares all installations if they are few or if their number is off, and otherwise leaves that to Tend.
func (f *Fleet) CatchUp(ctx context.Context) error {
	installations, err := one(ctx, f.store.read(), scanInt,
		`SELECT (SELECT count(*) FROM installations) - (SELECT count(*) FROM installations WHERE id = $1)`, orphansID)
	if err != nil {
		return err
	}
	counted, err := one(ctx, f.store.read(), scanInt, `SELECT CAST(coalesce(sum(n), 0) AS BIGINT) FROM fleet_counts WHERE day = 0`)
	if err != nil {
		return err
	}
	for after, more := "", installations != counted || installations <= 10*comparedAtATime; more; more = after != "" {
		after, _, err = f.compare(ctx, after)
		if err != nil {
			return err
		}
	}
	for {
		more, err := f.settle(ctx)
		if err != nil || !more {
			return err
		}
	}
}

// settle refreshes some of the rows that are due.
func (f *Fleet) settle(ctx context.Context) (more bool, err error) {
	const limit = 10 * rowsPerRefresh
	var ids []string
	err = f.read(ctx, func(s session, now time.Time) (err error) {
		ids, err = all(ctx, s, scanString, `SELECT id FROM fleet WHERE due > 0 AND due <= $1 ORDER BY due LIMIT $2`, now.UnixMilli(), limit)
		return err
	})
	if err != nil {
		return false, err
	}
	return len(ids) == limit, f.refreshAll(ctx, ids)
}

// compare mends the stretch of ids that follows after, and returns its end, or "" if there was none left.
func (f *Fleet) compare(ctx context.Context, after string) (end string, unlike int, err error) {
	var ids []string
	err = f.read(ctx, func(s session, _ time.Time) (err error) {
		end, err = one(ctx, s, scanString, selectStretchEnd, after, comparedAtATime)
		if err == nil && end != "" {
			ids, err = all(ctx, s, scanString, selectUnlike, after, end)
		}
		return err
	})
	if err != nil {
		return "", 0, err
	}
	return end, len(ids), f.refreshAll(ctx, ids)
}

func (f *Fleet) refreshAll(ctx context.Context, ids []string) error {
	for chunk := range slices.Chunk(ids, rowsPerRefresh) {
		err := f.write(ctx, func(ctx context.Context, tx fleetTx) error { return tx.refresh(ctx, actorUnknown, chunk, nil) })
		if err != nil {
			return err
		}
	}
	return nil
}

// prune deletes rows that no longer count for anything, and returns how many of them were the ledger's.
func (f *Fleet) prune(ctx context.Context) (int64, error) {
	var pruned int64
	err := f.write(ctx, func(ctx context.Context, tx fleetTx) error {
		for kind, window := range spendingWindows() {
			n, err := tx.exec(ctx, `DELETE FROM fleet_spending WHERE (id, kind, tokens) IN
				(SELECT id, kind, tokens FROM fleet_spending WHERE kind = $1 AND at <= $2 LIMIT $3)`, kind, tx.now.Add(-window).UnixMilli(), prunedAtATime)
			if err != nil {
				return err
			}
			pruned += n
		}
		_, err := tx.exec(ctx, `DELETE FROM fleet_counts WHERE n = 0`)
		return err
	})
	if err != nil {
		return 0, err
	}
	return pruned, nil
}

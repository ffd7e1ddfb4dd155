package db

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"
)

const (
	// On PostgreSQL the fleet's tables have a lock of their own, so that reports do not hold up publishing.
	// A transaction that needs both takes the writers' lock first.
	lockFleet = `SELECT pg_advisory_xact_lock(7162255391730134897)`

	// Every query of the fleet walks an index in order, whatever the tables' statistics say.
	planByOrder = planByIndex + `SET LOCAL enable_bitmapscan = off; SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off; `

	// The actors in the history that are not operators.
	actorDevice  = "device"
	actorUnknown = "unknown" // an earlier release, a restore, or a caller that gave no name
)

// Fleet is what a Store knows of its installations beyond their credentials: reports, labels, history and the budget.
// It checks no input. The package restapi/fleet does, and is the way to use it.
//
// Earlier releases change the table installations without knowing of the fleet's tables. That table therefore
// decides what exists and what is disabled, and Tend brings the others into line with it.
type Fleet struct {
	store   *Store
	work    *group[fleetWork]
	reports *group[pendingReport]

	nextReports time.Time // guarded by the turn of reports
	publishes   publishNotes

	tending   sync.Mutex
	compared  string // the id up to which Tend has compared the tables
	nextPass  time.Time
	nextPrune time.Time
}

// Fleet returns the store's fleet.
func (s *Store) Fleet() *Fleet { return s.fleet }

func newFleet(s *Store) *Fleet {
	f := &Fleet{store: s}
	f.work = newGroup(f.commit)
	f.reports = newGroup(f.storeReports)
	return f
}

// fleetTx is a transaction that may change the fleet's tables. No other does at the same time, on any node.
type fleetTx struct {
	session
	now time.Time
}

// fleet lets a write to the installations change the fleet's tables with it.
func (b *batch) fleet(ctx context.Context) (tx fleetTx, err error) {
	if b.postgres {
		_, err = b.exec(ctx, lockFleet)
	}
	return fleetTx{b.session, b.now}, err
}

type fleetWork struct {
	run func(context.Context, fleetTx) error
}

// write runs do in a transaction that the name servers never hear of.
// If ctx ends first, do may still be running, so its results must not be read after an error.
func (f *Fleet) write(ctx context.Context, do func(context.Context, fleetTx) error) error {
	return f.work.do(ctx, &fleetWork{do})
}

func (f *Fleet) commit(ctx context.Context, take func() []*fleetWork) error {
	return f.store.aside(ctx, func(ctx context.Context, s session) error {
		tx := fleetTx{s, time.Now()}
		if s.postgres {
			if _, err := s.exec(ctx, planByOrder+lockFleet+`; SET LOCAL lock_timeout = 900`); err != nil {
				return err
			}
			now, err := one(ctx, s, scanInt, `SELECT `+postgresNow)
			if err != nil {
				return err
			}
			tx.now = time.UnixMilli(now)
		}
		for _, w := range take() {
			if err := w.run(ctx, tx); err != nil {
				return err
			}
		}
		return nil
	})
}

// read runs queries that all see the database at one moment, and tells them the time by its clock.
func (f *Fleet) read(ctx context.Context, do func(s session, now time.Time) error) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	now, err := f.store.Now(ctx)
	if err != nil {
		return err
	}
	return f.store.consistently(ctx, func(s session) error {
		if s.postgres {
			if _, err := s.exec(ctx, planByOrder+`SET LOCAL enable_sort = off`); err != nil {
				return err
			}
		}
		return do(s, now)
	})
}

// jsonRows returns a subquery, named r, for the JSON list of objects in $1. So one statement takes many rows in
// either dialect. The columns are written as "id TEXT, n BIGINT".
func (s session) jsonRows(columns string) string {
	if s.postgres {
		return `json_to_recordset($1::TEXT::JSON) AS r (` + columns + `)`
	}
	var fields []string
	for column := range strings.SplitSeq(columns, ",") {
		name := strings.Fields(column)[0]
		fields = append(fields, fmt.Sprintf(`value ->> '%s' AS %[1]s`, name))
	}
	return `(SELECT ` + strings.Join(fields, ", ") + ` FROM json_each($1)) AS r`
}

// inJSONList returns the condition that a value is in the JSON list of strings in $1.
func (s session) inJSONList() string {
	if s.postgres {
		return ` = ANY (ARRAY (SELECT json_array_elements_text($1::TEXT::JSON)))`
	}
	return ` IN (SELECT value FROM json_each($1))`
}

// execRows runs a statement that reads rows through jsonRows, unless there are none.
func execRows[Row any](ctx context.Context, s session, statement string, rows []Row) error {
	if len(rows) == 0 {
		return nil
	}
	_, err := s.exec(ctx, statement, toJSON(rows))
	return err
}

func toJSON[T any](value T) string {
	encoded, _ := json.Marshal(value) // only plain structs, lists and maps come here
	return string(encoded)
}

// fromJSON reads a column that toJSON wrote. An empty one gives the zero value.
func fromJSON[T any](column string) (value T, err error) {
	if column == "" {
		return value, nil
	}
	if err := json.Unmarshal([]byte(column), &value); err != nil {
		return value, errors.Join(errors.New("a row of the fleet's tables is damaged"), err)
	}
	return value, nil
}

// timeOf reads a column in which 0 means no time.
func timeOf(millis int64) time.Time {
	if millis == 0 {
		return time.Time{}
	}
	return time.UnixMilli(millis).UTC()
}

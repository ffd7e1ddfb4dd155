package db

import (
	"context"
	"database/sql"
	"errors"
	"math/rand/v2"
	"slices"
	"time"
)

const (
	insertChange = `INSERT INTO changes (revision, stamp, type, name, value, deleted) VALUES ($1, $2, $3, $4, $5, $6)`

	selectLatest = `SELECT revision, stamp, type, name, value, deleted FROM changes ORDER BY revision DESC LIMIT 1`
	// The same, with the time and whether the tables are whole.
	selectPostgresState = `SELECT revision, stamp, type, name, value, deleted, ` + postgresNow + `, ` + isComplete + `
		FROM changes ORDER BY revision DESC LIMIT 1`
)

// batch is one write transaction. No other runs at the same time, on any node.
type batch struct {
	session
	now    time.Time // by the database's clock
	latest Change

	unwritten []Change // logged, and written when the batch ends
	marked    bool     // the history must move on even if no record changes
	notify    bool
}

// operation is one caller's part of a batch: a function to run, or tokens to store.
type operation struct {
	run     func(context.Context, *batch) error
	publish *publication

	verdict  error
	position Position // of the history after the batch
}

// write runs do in a transaction. Writes that arrive while one commits share the next, and its fsync.
// If ctx ends first, do may still be running, so its results must not be read after an error.
func (s *Store) write(ctx context.Context, do func(context.Context, *batch) error) error {
	return s.submit(ctx, &operation{run: do})
}

func (s *Store) submit(ctx context.Context, op *operation) error {
	if err := s.writes.do(ctx, op); err != nil {
		return err
	}
	return op.verdict
}

// inChunks writes many rows in short transactions, which let a running service's writes in between,
// and adds up what do counts.
func inChunks[T any](ctx context.Context, s *Store, rows []T, do func(context.Context, *batch, []T) (int, error)) (total int, err error) {
	for chunk := range slices.Chunk(rows, 500) {
		var n int
		err := s.write(ctx, func(ctx context.Context, b *batch) (err error) {
			n, err = do(ctx, b, chunk)
			return err
		})
		if err != nil {
			return total, err
		}
		total += n
	}
	return total, nil
}

func (s *Store) commit(ctx context.Context, take func() []*operation) error {
	tx, err := s.beginWrite(ctx, s.writer, planByIndex+lockHistory)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	b := &batch{session: session{s.writer, tx}}
	if err := b.readState(ctx); err != nil {
		return err
	}
	ops := take() // with those that came while another node had the lock
	if err := b.runAll(ctx, ops); err != nil {
		return err
	}
	if err := b.writeHistory(ctx); err != nil {
		return err
	}
	for _, op := range ops {
		op.position = b.latest.Position
	}
	return tx.Commit()
}

func scanChange(rows *sql.Rows, c *Change) error {
	return rows.Scan(&c.Revision, &c.Stamp, &c.Type, &c.Name, &c.Value, &c.Deleted)
}

func (b *batch) readState(ctx context.Context) (err error) {
	complete := true
	if b.postgres {
		var now int64
		b.latest, err = one(ctx, b.session, func(rows *sql.Rows, c *Change) error {
			return rows.Scan(&c.Revision, &c.Stamp, &c.Type, &c.Name, &c.Value, &c.Deleted, &now, &complete)
		}, selectPostgresState)
		b.now = time.UnixMilli(now)
	} else {
		b.latest, err = one(ctx, b.session, scanChange, selectLatest)
		b.now = time.Now()
	}
	if errors.Is(err, ErrNotFound) || !complete {
		return errIncomplete
	}
	return err
}

func (b *batch) runAll(ctx context.Context, ops []*operation) error {
	var publications []*publication
	for _, op := range ops {
		if op.publish != nil {
			publications = append(publications, op.publish)
			continue
		}
		logged := len(b.unwritten)
		err := op.run(ctx, b)
		if v, ok := errors.AsType[verdict](err); ok {
			op.verdict = v.error
		} else if err != nil {
			return err
		}
		b.notify = b.notify || b.marked || len(b.unwritten) > logged
	}
	return b.publish(ctx, publications)
}

// log appends changes to the history.
func (b *batch) log(deleted bool, records ...Record) {
	for _, r := range records {
		next := Position{Revision: b.latest.Revision + 1, Stamp: rand.Int64()}
		b.latest = Change{Position: next, Record: r, Deleted: deleted}
		b.unwritten = append(b.unwritten, b.latest)
	}
}

// markHistory is for a write that changes no record, but whose loss an operator must hear of.
// The name servers are the witnesses of a rewind, and they know only of the history.
func (b *batch) markHistory() { b.marked = true }

func (b *batch) writeHistory(ctx context.Context) error {
	// To repeat the latest change does nothing. The very first has no record, and an RFC 2136 mirror would refuse it.
	if b.marked && len(b.unwritten) == 0 && b.latest.Record != (Record{}) {
		b.log(b.latest.Deleted, b.latest.Record)
	}
	if len(b.unwritten) == 0 {
		return nil
	}
	if !b.postgres {
		for _, c := range b.unwritten {
			if _, err := b.exec(ctx, insertChange, c.Revision, c.Stamp, c.Type, c.Name, c.Value, c.Deleted); err != nil {
				return err
			}
		}
		return nil
	}
	_, err := b.exec(ctx, `INSERT INTO changes (revision, stamp, type, name, value, deleted)
		SELECT * FROM unnest($1::BIGINT[], $2::BIGINT[], $3::TEXT[], $4::TEXT[], $5::TEXT[], $6::BOOLEAN[])`,
		column(b.unwritten, func(c Change) int64 { return c.Revision }),
		column(b.unwritten, func(c Change) int64 { return c.Stamp }),
		column(b.unwritten, func(c Change) string { return c.Type }),
		column(b.unwritten, func(c Change) string { return c.Name }),
		column(b.unwritten, func(c Change) string { return c.Value }),
		column(b.unwritten, func(c Change) bool { return c.Deleted }))
	if err == nil && b.notify {
		_, err = b.exec(ctx, notify)
	}
	return err
}

// column returns one field of every row. PostgreSQL takes that as an array, and so many rows in one round trip.
func column[Row, Field any](rows []Row, field func(Row) Field) []Field {
	values := make([]Field, len(rows))
	for i, row := range rows {
		values[i] = field(row)
	}
	return values
}

// deleteRecords deletes the records that a statement returns, and logs that.
func (b *batch) deleteRecords(ctx context.Context, statement string, args ...any) (int, error) {
	gone, err := all(ctx, b.session, scanRecord, statement, args...)
	b.log(true, gone...)
	return len(gone), err
}

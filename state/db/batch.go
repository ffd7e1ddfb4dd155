package db

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
)

const (
	maxBatch = 256

	insertChange = `INSERT INTO changes (revision, stamp, type, name, value, deleted) VALUES ($1, $2, $3, $4, $5, $6)`
)

// batch is one write transaction. No other runs at the same time, on any node.
type batch struct {
	session
	revision int64 // the latest, once it has been read
}

type operation struct {
	ctx  context.Context
	run  func(context.Context, *batch) error
	done chan error
}

// write runs do in a transaction. Writes that arrive while one commits share the next, and its fsync.
// If ctx ends first, do may still be running, so its results must not be read after an error.
func (s *Store) write(ctx context.Context, do func(context.Context, *batch) error) error {
	op := &operation{ctx, do, make(chan error, 1)}
	s.mu.Lock()
	s.queue = append(s.queue, op)
	s.mu.Unlock()
	for {
		select {
		case err := <-op.done:
			return err
		case <-ctx.Done():
			return context.Cause(ctx)
		case s.committing <- struct{}{}:
			if len(op.done) == 0 {
				s.commitQueued(context.WithoutCancel(ctx))
			}
			s.committing.Unlock()
		}
	}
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

func (s *Store) commitQueued(ctx context.Context) {
	s.mu.Lock()
	n := min(len(s.queue), maxBatch)
	ops := slices.Clone(s.queue[:n])
	s.queue = slices.Delete(s.queue, 0, n)
	s.mu.Unlock()
	ops = slices.DeleteFunc(ops, func(op *operation) bool { return op.ctx.Err() != nil })
	if len(ops) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	verdicts, err := s.commit(ctx, ops)
	for i, op := range ops {
		if err != nil {
			op.done <- err
		} else {
			op.done <- verdicts[i]
		}
	}
}

func (s *Store) commit(ctx context.Context, ops []*operation) ([]error, error) {
	tx, err := s.writer.db.BeginTx(ctx, nil)
	if err != nil {
		return nil, err
	}
	defer tx.Rollback()
	b := &batch{session: session{s.writer, tx}}
	if s.postgres != "" {
		if _, err := b.exec(ctx, lockHistory); err != nil {
			return nil, err
		}
	}
	verdicts := make([]error, len(ops))
	for i, op := range ops {
		err := op.run(ctx, b)
		if v, ok := errors.AsType[verdict](err); ok {
			verdicts[i] = v.error
		} else if err != nil {
			return nil, err
		}
	}
	if s.postgres != "" && b.revision != 0 {
		if _, err := b.exec(ctx, notify); err != nil {
			return nil, err
		}
	}
	return verdicts, tx.Commit()
}

// log appends changes to the history.
func (b *batch) log(ctx context.Context, deleted bool, records ...Record) error {
	for _, r := range records {
		if b.revision == 0 {
			latest, err := head(ctx, b.session)
			if err != nil {
				return err
			}
			b.revision = latest.Revision
		}
		b.revision++
		if _, err := b.exec(ctx, insertChange, b.revision, rand.Int64(), r.Type, r.Name, r.Value, deleted); err != nil {
			return err
		}
	}
	return nil
}

// deleteRecords deletes the records that a statement returns, and logs that.
func (b *batch) deleteRecords(ctx context.Context, statement string, args ...any) (int, error) {
	gone, err := all(ctx, b.session, scanRecord, statement, args...)
	if err != nil {
		return 0, err
	}
	return len(gone), b.log(ctx, true, gone...)
}

func hotReads() []string {
	return []string{selectHead, selectChanges, selectLeases, selectBySecret, selectByLogin, selectRevocation, selectEdition}
}

func hotWrites() []string {
	return []string{selectHead, insertChange, selectEnabled, renewToken, countTokens, insertRecord, deleteToken, deleteOldest, insertInstallation, insertRevocation}
}

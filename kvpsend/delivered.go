package kvpsend

import (
	"context"
	"errors"
)

// ErrUnknownPosition means that the sender's database lacks what the caller's has committed.
var ErrUnknownPosition = errors.New("the sender's database does not have the API's changes: they use different databases, or it was rewound")

// SyncTo is Sync for a change that was committed at a position. It also fails if the sender's history lacks that
// position, as when the database was replaced in between, or the caller has written to another.
func (s *Sender) SyncTo(ctx context.Context, committed Position) error {
	if err := s.Sync(ctx); err != nil {
		return err
	}
	return s.confirm(ctx, committed)
}

// ReadyAt is Ready for a caller whose database has reached a position.
func (s *Sender) ReadyAt(ctx context.Context, head Position) error {
	if err := s.Ready(ctx); err != nil {
		return err
	}
	return s.confirm(ctx, head)
}

// confirm fails unless the position is in the history. It asks the database only if it has not delivered that itself.
func (s *Sender) confirm(ctx context.Context, p Position) error {
	s.mu.Lock()
	delivered := *s.deliveredAt(p) == p
	s.mu.Unlock()
	if delivered {
		return nil
	}
	_, known, err := s.source.Changes(ctx, p, 0)
	if err != nil {
		return databaseError{err}
	}
	if !known {
		return ErrUnknownPosition
	}
	return nil
}

// deliveredAt returns the place for p, which may hold another position. The caller holds the lock.
func (s *Sender) deliveredAt(p Position) *Position {
	return &s.delivered[uint64(p.Revision)%rememberedSteps]
}

// noteDelivered is for an update that a name server has acknowledged.
func (s *Sender) noteDelivered(u *update) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if u.Snapshot {
		clear(s.delivered)
	} else {
		*s.deliveredAt(u.From) = u.From
	}
	for _, c := range u.Changes {
		*s.deliveredAt(c.Position) = c.Position
	}
	*s.deliveredAt(u.To) = u.To
}

func (s *Sender) forgetDelivered() {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.delivered)
}

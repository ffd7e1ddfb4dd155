package restapi

import (
	"context"

	"github.com/certloop/certloop/state/db"
)

// PositionSyncer is a Syncer that can also tell whether it reads the history that the API writes.
// A *kvpsend.Sender is one, and so is a *kvpsend.Client.
type PositionSyncer interface {
	Syncer
	// SyncTo is Sync, and also fails if the name servers' history lacks the position.
	SyncTo(ctx context.Context, committed db.Position) error
	// ReadyAt is Ready, and also fails if the sender's history lacks the position.
	ReadyAt(ctx context.Context, head db.Position) error
}

func (a *api) syncTo(ctx context.Context, committed db.Position) error {
	if s, ok := a.Syncer.(PositionSyncer); ok {
		return s.SyncTo(ctx, committed)
	}
	return a.Syncer.Sync(ctx)
}

func (a *api) readyAt(ctx context.Context, head db.Position) error {
	if s, ok := a.Syncer.(PositionSyncer); ok {
		return s.ReadyAt(ctx, head)
	}
	return a.Syncer.Ready(ctx)
}

package kvpsend

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

const (
	mirrorTimeout = 30 * time.Second // for one batch; it is then sent again
	mirrorProbe   = 10 * time.Second // between looks at an idle mirror
)

// Mirror is DNS that somebody else runs. It takes no leases, so every Sync waits for it.
type Mirror interface {
	// Name is for logs, and keys the position up to which it has been updated.
	Name() string
	// Update adds and deletes single records. It must be safe to repeat.
	Update(ctx context.Context, add, remove []Record) error
	// Serves fails unless every one of its servers answers with all the tokens.
	Serves(ctx context.Context, tokens []Record) error
}

// mirrorLink keeps a Mirror up to date. Its embedded link holds the acknowledgements, and dials nothing.
type mirrorLink struct {
	*link
	mirror Mirror
}

func (m mirrorLink) run(ctx context.Context) { m.retry(ctx, m.follow) }

// follow starts from the stored position, so that what was deleted meanwhile is deleted at the mirror too.
func (m mirrorLink) follow(ctx context.Context) error {
	s := m.sender
	at, err := s.source.Cursor(ctx, m.Name)
	if err != nil {
		return fmt.Errorf("read the database: %w", err)
	}
	var probed time.Time
	for {
		ticket := s.currentTicket()
		u, latest, err := m.read(ctx, at)
		if err != nil {
			return fmt.Errorf("read the database: %w", err)
		}
		if u.To != at || time.Since(probed) > mirrorProbe {
			if err := m.push(ctx, u); err != nil {
				return err
			}
			at, probed = u.To, time.Now()
		}
		if !latest {
			continue
		}
		m.acknowledge(ticket, "", true)
		if !sleep(ctx, s.heartbeat(), m.wake) {
			return ctx.Err()
		}
	}
}

// read returns what follows from, and whether that reaches the end of the history.
func (m mirrorLink) read(ctx context.Context, from Position) (u *update, latest bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, databaseTimeout)
	defer cancel()
	u, known, err := readChangesAfter(ctx, m.sender.source, from)
	if err == nil && !known {
		u, err = readSnapshot(ctx, m.sender.source, from)
	}
	return u, len(u.Changes) < maxBatch, err
}

func (m mirrorLink) push(ctx context.Context, u *update) error {
	ctx, cancel := context.WithTimeout(ctx, mirrorTimeout+time.Duration(len(u.Records))*10*time.Millisecond)
	defer cancel()
	add, remove := netEffect(u.Changes)
	add = append(add, u.Records...)
	if err := m.mirror.Update(ctx, add, remove); err != nil {
		return err
	}
	tokens := slices.DeleteFunc(add, func(r Record) bool { return r.Type != "TXT" })
	for n := 1; len(tokens) > 0; n++ {
		lagging := m.mirror.Serves(ctx, tokens)
		if lagging == nil {
			break
		}
		if wait.For(ctx, wait.Backoff(n, 5*time.Millisecond, 250*time.Millisecond)) != nil {
			return lagging
		}
		// A token that another sender has deleted since will never be served.
		later, _, _ := m.sender.source.Changes(ctx, u.To, maxBatch)
		_, gone := netEffect(later)
		tokens = slices.DeleteFunc(tokens, func(r Record) bool { return slices.Contains(gone, r) })
	}
	if u.To == u.From {
		return nil
	}
	return m.sender.source.SetCursor(ctx, m.Name, u.To)
}

// netEffect keeps the last change to each record.
func netEffect(changes []Change) (add, remove []Record) {
	seen := map[Record]bool{}
	for _, c := range slices.Backward(changes) {
		switch {
		case seen[c.Record]:
		case c.Deleted:
			remove = append(remove, c.Record)
		default:
			add = append(add, c.Record)
		}
		seen[c.Record] = true
	}
	return add, remove
}

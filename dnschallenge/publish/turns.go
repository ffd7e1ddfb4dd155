package publish

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

// validationTime is how long a certificate keeps an account's room after publishing, unless it deletes its tokens sooner.
const validationTime = 3 * time.Minute

// Certificates that know nothing of each other can meet at one name, in one zone or in one account at a DNS host.
// These tables are how they take turns, so they belong to the whole process.
var (
	nameTurns    turns[*Record]
	zoneTurns    turns[*Record]
	accountTurns turns[*DNS]
)

// turns lets one holder at a time have each key.
type turns[Holder comparable] struct {
	mu   sync.Mutex
	held map[string]*turn[Holder]
}

type turn[Holder comparable] struct {
	holder Holder
	until  time.Time     // when it lapses
	over   chan struct{} // closed when it ends, or until changes
}

// take waits until key is free, and holds it for at most limit. The holder itself can take it again at once.
func (t *turns[Holder]) take(ctx context.Context, key string, holder Holder, limit time.Duration) error {
	for {
		other := t.try(key, holder, limit)
		if other == nil {
			return nil
		}
		select {
		case <-other.over:
		case <-time.After(time.Until(other.until)):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// try takes the turn, or returns the one that is in the way.
func (t *turns[Holder]) try(key string, holder Holder, limit time.Duration) *turn[Holder] {
	t.mu.Lock()
	defer t.mu.Unlock()
	if current := t.held[key]; current != nil {
		if current.holder != holder && time.Now().Before(current.until) {
			return current
		}
		close(current.over)
	}
	if t.held == nil {
		t.held = map[string]*turn[Holder]{}
	}
	t.held[key] = &turn[Holder]{holder, time.Now().Add(limit), make(chan struct{})}
	return nil
}

// release ends all of the holder's turns.
func (t *turns[Holder]) release(holder Holder) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for key, current := range t.held {
		if current.holder == holder {
			close(current.over)
			delete(t.held, key)
		}
	}
}

// changeAlone makes one change at a name at a time. Many APIs can only replace all of a name's values,
// so two changes at once, as for example.org and *.example.org, would lose one. For some, that holds for a whole zone.
func (d *DNS) changeAlone(ctx context.Context, record Record, change func(context.Context, Record) error) error {
	if provider, ok := d.Provider.(zoneWideProvider); ok && provider.changesWholeZone() {
		if err := zoneTurns.take(ctx, record.Zone, &record, time.Hour); err != nil {
			return err
		}
		defer zoneTurns.release(&record)
	}
	if err := nameTurns.take(ctx, record.Name, &record, time.Hour); err != nil {
		return err
	}
	defer nameTurns.release(&record)
	return change(ctx, record)
}

func (d *DNS) room() room {
	if cramped, ok := d.Provider.(crampedProvider); ok {
		return cramped.room()
	}
	return room{}
}

// Room is how many tokens the provider can hold at a time; 0 means any number. It makes DNS an acme.CrampedPublisher.
func (d *DNS) Room() int {
	if d.prepare(context.Background()) != nil {
		return 1 // safe with any provider; Publish will report the error
	}
	return d.room().tokens
}

// makeRoom waits until no other certificate has tokens in a cramped account,
// and removes this certificate's earlier ones, which the CA has checked by now.
func (d *DNS) makeRoom(ctx context.Context, tokens []state.Token) error {
	room := d.room()
	if room.tokens == 0 {
		return nil
	}
	if err := accountTurns.take(ctx, room.account, d, room.pause+d.timeout()+time.Minute); err != nil {
		return err
	}
	for _, token := range d.tokensOut() {
		if slices.Contains(tokens, token) {
			continue
		}
		if err := d.remove(ctx, token); err != nil {
			d.leaveRoom()
			return fmt.Errorf("make room for the next token: %w", err)
		}
	}
	err := wait.For(ctx, d.restOf(room.pause))
	if err != nil {
		d.leaveRoom()
	}
	return err
}

// restOf is what is left of a pause that began with the last removal.
func (d *DNS) restOf(pause time.Duration) time.Duration {
	d.mu.Lock()
	defer d.mu.Unlock()
	return time.Until(d.removed.Add(pause))
}

// keepRoom holds a cramped account from now for at most limit.
func (d *DNS) keepRoom(limit time.Duration) {
	if room := d.room(); room.tokens > 0 {
		accountTurns.try(room.account, d, limit)
	}
}

// leaveRoom lets the next certificate into a cramped account, once the provider's pause is over.
func (d *DNS) leaveRoom() {
	if rest := d.restOf(d.room().pause); rest > 0 {
		d.keepRoom(rest)
		return
	}
	accountTurns.release(d)
}

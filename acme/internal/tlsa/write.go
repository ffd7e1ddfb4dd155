package tlsa

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/certloop/certloop/acme/dane"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

// How long to wait for the name servers after publishing. Any that is slower is seen by a later look.
const propagationWait = 15 * time.Second

// Keys are those that need records.
type Keys struct {
	Live, Next crypto.PublicKey // either may be nil
	Revoked    bool             // the live certificate is
	Served     bool             // every server has the live certificate
}

// Write makes the changes that follow from the latest look, if there is a Writer. Report has any failure.
func (t *Tracker) Write(ctx context.Context, keys Keys, log *slog.Logger) {
	if t.options.Writer == nil || t.damage != nil {
		return
	}
	err := t.publish(ctx, keys, log)
	err = errors.Join(err, t.retire(ctx, keys, log))
	t.known.WriteError = ""
	if err != nil && ctx.Err() == nil {
		t.known.WriteError = err.Error()
	}
}

func (t *Tracker) publish(ctx context.Context, keys Keys, log *slog.Logger) error {
	missing := t.missing(keys)
	// Records are noted before they are written, so that a crash leaves none that is never retired.
	if err := t.Save(); err != nil || len(missing) == 0 {
		return err
	}
	var errs []error
	failedAt := map[string]bool{}
	for _, record := range missing {
		// The live key comes first. With a record for the next key alone, clients would refuse the server.
		if failedAt[record.Name] {
			continue
		}
		if err := t.options.Writer.Publish(ctx, record); err != nil {
			failedAt[record.Name] = true
			errs = append(errs, fmt.Errorf("publish %s: %w", record, err))
			continue
		}
		log.Info("published a TLSA record", "record", record.String())
	}
	t.awaitServers(ctx, func() bool {
		return !slices.ContainsFunc(t.missing(keys), func(r dane.Record) bool { return !failedAt[r.Name] })
	})
	return errors.Join(errs...)
}

func (t *Tracker) awaitServers(ctx context.Context, done func() bool) {
	patience, cancel := wait.Within(ctx, propagationWait)
	defer cancel()
	for try := 1; !done() && wait.For(patience, wait.Backoff(try, 50*time.Millisecond, 3*time.Second)) == nil; try++ {
		t.Look(ctx)
	}
}

// missing returns the records that not every name server has. It notes them, and those that are there, as certloop's.
func (t *Tracker) missing(keys Keys) (records []dane.Record) {
	for _, name := range t.names {
		set := t.known.Sets[name]
		// A name's first record turns DANE on, so it waits until the servers have the key that it names.
		if !isCurrent(set) || isEmpty(set) && (!keys.Served || keys.Revoked) {
			continue
		}
		// A record below a host ends the wildcard for it (RFC 4592), and this host has no other address.
		if set.Wildcard {
			continue
		}
		ttl := cmp.Or(ttlOf(set), t.options.TTL, dane.DefaultTTL)
		for _, key := range []crypto.PublicKey{keys.Live, keys.Next} {
			if key == nil {
				continue
			}
			record := dane.Record{Name: set.Owner, Digest: digestOf(key), TTL: ttl}
			t.note(record)
			_, there := set.Records[record.Data()]
			listed := slices.ContainsFunc(records, func(r dane.Record) bool { return r.String() == record.String() })
			if !there && !listed && (!keys.Revoked || record.Digest != digestOf(keys.Live)) {
				records = append(records, record)
			}
		}
	}
	return records
}

func (t *Tracker) note(r dane.Record) {
	noted := slices.ContainsFunc(t.known.Written, func(w state.WrittenTLSA) bool { return w.Name == r.Name && w.Digest == r.Digest })
	if !noted {
		t.known.Written = append(t.known.Written, state.WrittenTLSA{Name: r.Name, Digest: r.Digest})
	}
}

// retire deletes the records of certloop's own that have not been needed for long enough.
func (t *Tracker) retire(ctx context.Context, keys Keys, log *slog.Logger) error {
	settled := t.isSettled(keys)
	var kept []state.WrittenTLSA
	var errs []error
	for _, w := range t.known.Written {
		w.Revoked = w.Revoked || keys.Revoked && w.Digest == digestOf(keys.Live)
		switch {
		case !keys.Served || t.isNeeded(w, keys):
			w.Unneeded = time.Time{}
		case settled && (w.Unneeded.IsZero() || w.Unneeded.After(t.now())):
			w.Unneeded = t.now().UTC()
		}
		if !settled || w.Unneeded.IsZero() || t.retireAt(w).After(t.now()) {
			kept = append(kept, w)
			continue
		}
		record := dane.Record{Name: w.Name, Digest: w.Digest}
		if err := t.options.Writer.Retire(ctx, record); err != nil {
			kept, errs = append(kept, w), append(errs, fmt.Errorf("retire %s: %w", record, err))
			continue
		}
		log.Info("retired a TLSA record", "record", record.String())
	}
	t.known.Written = kept
	return errors.Join(errs...)
}

// isSettled reports whether the servers have a good certificate, and every name server has a record for it.
func (t *Tracker) isSettled(keys Keys) bool {
	if keys.Live == nil || !keys.Served || keys.Revoked {
		return false
	}
	return !slices.ContainsFunc(t.names, func(name string) bool {
		set := t.known.Sets[name]
		_, found := acceptedFrom(set, Credential{Key: keys.Live})
		return !isCurrent(set) || !found
	})
}

func (t *Tracker) isNeeded(w state.WrittenTLSA, keys Keys) bool {
	inUse := keys.Live != nil && w.Digest == digestOf(keys.Live) || keys.Next != nil && w.Digest == digestOf(keys.Next)
	return inUse && slices.ContainsFunc(t.names, func(name string) bool { return t.known.Sets[name].Owner == w.Name })
}

// retireAt is zero for a record that is needed.
func (t *Tracker) retireAt(w state.WrittenTLSA) time.Time {
	if w.Revoked || w.Unneeded.IsZero() {
		return w.Unneeded
	}
	return w.Unneeded.Add(cmp.Or(t.options.RetireAfter, dane.DefaultRetireAfter))
}

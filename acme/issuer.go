// Package acme takes one certificate at a time through a fixed sequence of ACME steps, numbered 0 to 16,
// and decides when to do so again. The next step always follows from what is on disk and what the CA says,
// so a start after a crash is no special case. docs/architecture.md lists the steps.
//
// Most programs want package agent, which runs this one for every certificate.
package acme

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/state"
)

const (
	requestTimeout = 30 * time.Second
	maxReply       = 1 << 20
	maxRuns        = 16 // at a time with one CA; other certificates wait their turn
	longestTurn    = 30 * time.Second
)

// CA is a certificate authority and the terms on which to get an account there.
type CA struct {
	Directory   string // an https URL
	Email       string
	AcceptTerms bool
	Roots       *x509.CertPool // for the CA's HTTPS; nil means the system's
	EABKeyID    string         // external account binding, where the CA needs it
	EABKey      []byte
}

// Options configure an Issuer.
type Options struct {
	State  *state.Dir
	CAs    []CA         // tried in order
	Logger *slog.Logger // nil discards

	Transport http.RoundTripper // if set, it carries the requests, and the CAs' Roots play no part in that
	Now       func() time.Time  // the device's clock; nil means the system's
}

// Issuer gets certificates. Calls for different certificates may run at the same time;
// calls for one certificate may not.
type Issuer struct {
	dir   *state.Dir
	cas   []*authority
	log   *slog.Logger
	clock *clock

	mu       sync.Mutex
	ordering map[string]wait.Mutex // by set of domains
}

type authority struct {
	CA
	web       *web.Client
	account   *state.Account
	accountMu wait.Mutex
	runs      chan struct{} // holds one value for each run that has its turn
	madeKey   atomic.Bool   // this Issuer generated the account key, and so has placed all its orders
}

// New returns an Issuer. It makes no request and writes nothing.
func New(o Options) (*Issuer, error) {
	if o.State == nil {
		return nil, errors.New("an issuer needs a state directory")
	}
	i := &Issuer{dir: o.State, log: o.Logger, ordering: map[string]wait.Mutex{}}
	if i.log == nil {
		i.log = slog.New(slog.DiscardHandler)
	}
	for _, c := range o.CAs {
		if err := web.CheckURL(c.Directory, false); err != nil {
			return nil, fmt.Errorf("CA directory: %w", err)
		}
		i.cas = append(i.cas, &authority{
			CA: c, web: web.NewClient(c.Roots, requestTimeout, maxReply).Through(o.Transport),
			account: o.State.Account(c.Directory), accountMu: wait.NewMutex(), runs: make(chan struct{}, maxRuns),
		})
	}
	var err error
	if i.clock, err = loadClock(o.State, o.Now); err != nil {
		return nil, err
	}
	return i, nil
}

// Close drops idle connections.
func (i *Issuer) Close() {
	for _, a := range i.cas {
		a.web.Close()
	}
}

// Now is the device's clock, corrected by the CA's where the two were last found to differ.
func (i *Issuer) Now() time.Time { return i.clock.now() }

// ClockWarning says how the device's clock differs from the CA's. It is empty while they agree.
func (i *Issuer) ClockWarning() string { return i.clock.warning() }

// About is what a CA says of itself.
type About struct {
	Terms      string // a URL
	NeedsEAB   bool
	Profiles   []string
	CAA        []string      // the names that CAA records know it by
	ClockAhead time.Duration // how far this device's clock is ahead of the CA's; negative if it is behind
	Account    string        // this device's account there, if it has one
}

// About fetches a configured CA's directory. It writes nothing.
func (i *Issuer) About(ctx context.Context, directory string) (About, error) {
	a := i.authority(directory)
	if a == nil {
		return About{}, errors.New("no such CA is configured")
	}
	client, caTime, err := ca.Connect(ctx, a.web, directory)
	if err != nil {
		return About{}, err
	}
	d := client.Directory
	about := About{Terms: d.Terms, NeedsEAB: d.NeedsEAB, Profiles: slices.Sorted(maps.Keys(d.Profiles)), CAA: d.CAA}
	if !caTime.IsZero() {
		about.ClockAhead = i.clock.device().Sub(caTime).Truncate(time.Second)
	}
	reg, _, err := a.account.Load()
	if reg != nil {
		about.Account = reg.URL
	}
	return about, err
}

// Tend does what is due for the certificate, and returns when to call it next. It fails if the certificate
// is due and could not be replaced, also when a stored back-off is the reason. The time is zero if no back-off
// could be stored, and the caller must keep one.
func (i *Issuer) Tend(ctx context.Context, req Request) (next time.Time, err error) {
	j, err := i.load(req)
	if err != nil {
		return time.Time{}, err
	}
	if err := j.settle(); err != nil {
		return time.Time{}, err
	}
	if err := j.consult(ctx); err != nil {
		return time.Time{}, err
	}
	if j.due() {
		err = j.issue(ctx)
	} else if p := j.plan(); ctx.Err() == nil {
		j.log.Debug("waiting", "step", int(stepWait), "until", p.RenewAt, "reason", p.Reason)
	}
	j.retryCleanup(ctx)
	if err == nil || !j.unsaved {
		next = j.next()
	}
	return next, errors.Join(err, j.checkOutlook(), j.keepKeyAhead())
}

// Renew replaces the certificate now, even if the live one is damaged. It overrides certloop's own
// back-off, but not a wait that the CA asked for.
func (i *Issuer) Renew(ctx context.Context, req Request) error {
	j, err := i.loadForced(req)
	if err != nil {
		return err
	}
	if err := j.settle(); err != nil {
		return err
	}
	defer j.retryCleanup(ctx)
	return errors.Join(j.issue(ctx), j.keepKeyAhead())
}

// Plan says what Tend would do and why. It makes no request and writes nothing.
func (i *Issuer) Plan(req Request) (Plan, error) {
	j, err := i.load(req)
	if err != nil {
		return Plan{}, err
	}
	p := j.plan()
	if key, _ := j.usableNextKey(); key != nil {
		p.NextKey = key.Public()
	}
	return p, nil
}

func (i *Issuer) authority(directory string) *authority {
	for _, a := range i.cas {
		if a.Directory == directory {
			return a
		}
	}
	return nil
}

// orderingLock makes certificates for the same names take turns: a CA may hand them the same order.
func (i *Issuer) orderingLock(domains string) wait.Mutex {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.ordering[domains] == nil {
		i.ordering[domains] = wait.NewMutex()
	}
	return i.ordering[domains]
}

// Package acme takes one certificate at a time through a fixed sequence of ACME steps, numbered 0 to 16,
// and decides when to do so again. The next step always follows from what is on disk and what the CA says,
// so a start after a crash is no special case. docs/architecture.md lists the steps.
//
// Most programs want package agent, which runs this one for every certificate.
//
// To read the code, start at tend.go. The decisions are pure functions in plan.go, renewal.go, backoff.go and
// failover.go. The steps are listed in run.go.
package acme

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/state"
)

// CA is a certificate authority and the terms on which to get an account there.
type CA struct {
	Directory   string // an https URL
	Email       string
	AcceptTerms bool
	Roots       *x509.CertPool // for the CA's HTTPS; nil means the system's
	EABKeyID    string         // external account binding, where the CA needs it
	EABKey      []byte

	Name      string // optional: a short name by which a Request can choose this CA
	NamedOnly bool   // it serves only the requests that name it
}

// Options configure an Issuer.
type Options struct {
	State  *state.Dir
	CAs    []CA         // tried in order
	Logger *slog.Logger // nil discards

	Transport http.RoundTripper // if set, it carries the requests, and the CAs' Roots play no part in that
	Now       func() time.Time  // the device's clock; nil means the system's

	Probes ProbeOptions
}

// Issuer gets certificates. Calls for different certificates may run at the same time;
// calls for one certificate may not.
type Issuer struct {
	dir       *state.Dir
	cas       []*authority
	log       *slog.Logger
	clock     *clock
	probes    ProbeOptions
	transport http.RoundTripper

	sameNames sameNamesLocks
	hookTurn  wait.Mutex // held from a certificate's BeforeValidation to its AfterValidation
	downtime  downtime
}

// New returns an Issuer. It makes no request and writes nothing.
func New(o Options) (*Issuer, error) {
	if o.State == nil {
		return nil, errors.New("an issuer needs a state directory")
	}
	clock, err := loadClock(o.State, o.Now)
	if err != nil {
		return nil, err
	}
	i := &Issuer{
		dir:       o.State,
		log:       cmp.Or(o.Logger, slog.New(slog.DiscardHandler)),
		clock:     clock,
		probes:    o.Probes,
		transport: o.Transport,
		hookTurn:  wait.NewMutex(),
		downtime:  newDowntime(),
	}
	for rank, c := range o.CAs {
		if err := web.CheckURL(c.Directory, false); err != nil {
			return nil, fmt.Errorf("CA directory: %w", err)
		}
		i.cas = append(i.cas, newAuthority(c, rank, o, clock))
	}
	return i, nil
}

// Close drops idle connections.
func (i *Issuer) Close() {
	for _, a := range i.cas {
		a.endpoint.Close()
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
	a := findAuthority(i.cas, directory)
	if a == nil {
		return About{}, errors.New("no such CA is configured")
	}
	client, err := a.endpoint.Connect(ctx)
	if err != nil {
		return About{}, err
	}
	d := client.Directory
	about := About{Terms: d.Terms, NeedsEAB: d.NeedsEAB, Profiles: slices.Sorted(maps.Keys(d.Profiles)), CAA: d.CAA}
	if !client.Time.IsZero() {
		about.ClockAhead = i.clock.device().Sub(client.Time).Truncate(time.Second)
	}
	registration, _, err := a.account.Load()
	if registration != nil {
		about.Account = registration.URL
	}
	return about, err
}

package agent

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/dane"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/watch"
)

const maxLooksAtOnce = 64

// SourceAgent is the staple.Status.Source of the agent's own certificates.
const SourceAgent = "agent"

// Status is a device at one moment. docs/commands.md describes its JSON form.
type Status struct {
	Time         time.Time           `json:"time"`
	OK           bool                `json:"ok"` // nobody needs to act
	Installation string              `json:"installation,omitempty"`
	Clock        string              `json:"clock,omitempty"`   // a warning
	Refused      string              `json:"refused,omitempty"` // why somebody must act, if the token service refuses the device
	Certificates []CertificateStatus `json:"certificates"`
	Staples      []staple.Status     `json:"staples"`
	Bundles      []BundleStatus      `json:"bundles"`
}

// State is a word for a certificate's condition.
type State string

// The states.
const (
	Valid   State = "valid"
	Missing State = "missing"
	Expired State = "expired"
	Revoked State = "revoked"
	Damaged State = "damaged"
)

// CertificateStatus is one certificate at one moment.
type CertificateStatus struct {
	Name    string   `json:"name"`
	OK      bool     `json:"ok"`
	State   State    `json:"state"`
	Domains []string `json:"domains"`
	Path    string   `json:"path"`

	Serial    string       `json:"serial,omitempty"`
	KeyType   acme.KeyType `json:"key_type,omitempty"`
	CA        string       `json:"ca,omitempty"`
	Issuer    string       `json:"issuer,omitempty"`  // its organisation and common name
	Staging   bool         `json:"staging,omitempty"` // it is from a CA's test service, which no client trusts
	NotBefore time.Time    `json:"not_before,omitzero"`
	NotAfter  time.Time    `json:"not_after,omitzero"` // its issuer's, if that is sooner

	// The SHA-256 of the SubjectPublicKeyInfo, as a TLSA record 3 1 1 has it.
	KeyDigest     string `json:"key_sha256,omitempty"`
	NextKeyDigest string `json:"next_key_sha256,omitempty"`

	DANE dane.Standing `json:"dane,omitempty"`

	RenewAt     time.Time `json:"renew_at,omitzero"`
	RenewReason string    `json:"renew_reason,omitempty"`
	RetryAt     time.Time `json:"retry_at,omitzero"`

	Staple        string    `json:"staple,omitempty"` // good, missing, or none if the CA has no OCSP
	StapleExpires time.Time `json:"staple_expires,omitzero"`
	CRL           string    `json:"crl,omitempty"` // good, revoked, unavailable, or none if the CA has no CRL
	CRLExpires    time.Time `json:"crl_expires,omitzero"`

	// Deploy is "pending" until the files are written and the reloads have run. It is then "written" if a server
	// is seen not to present the certificate, and else "done". It is empty if there is nothing to do.
	Deploy  string         `json:"deploy,omitempty"`
	Pending []string       `json:"pending,omitempty"` // what deploying would do
	Served  Served         `json:"served"`            // yes only if every server has been seen presenting it
	Servers []ServerStatus `json:"servers,omitempty"`

	Rehearsal RehearsalStatus `json:"rehearsal"`

	Error    string   `json:"error,omitempty"`
	Warnings []string `json:"warnings,omitempty"` // for a person to know, without a need to act yet
}

// ServerStatus is one Target at one moment.
type ServerStatus struct {
	Name    string    `json:"name,omitempty"`
	Address string    `json:"address,omitempty"` // that is looked at
	Written bool      `json:"written"`           // its files are in place, and its reload has run
	Served  Served    `json:"served"`
	Looked  time.Time `json:"looked,omitzero"`
}

// Inspect reads the status from disk. It takes no lock, writes nothing and makes no request,
// so it works whether or not an agent is running.
func Inspect(ctx context.Context, o Options) (Status, error) { return inspect(ctx, o, false) }

// Observe is Inspect, but it also connects to each server that has a Verify, to see what it presents now.
func Observe(ctx context.Context, o Options) (Status, error) { return inspect(ctx, o, true) }

func inspect(ctx context.Context, o Options, lookAtServers bool) (Status, error) {
	o.Logger = nil
	a, err := open(o, true)
	if err != nil {
		return Status{}, err
	}
	defer a.Close()
	for _, k := range a.keepers {
		k.watcher.refreshCRLs(ctx, time.Time{})
	}
	return a.status(ctx, lookAtServers)
}

// Status reads the status from disk and from the caches. It makes no request, and waits for no order.
func (a *Agent) Status(ctx context.Context) (Status, error) { return a.status(ctx, false) }

// Observe is Status, but it also connects to each server that has a Verify, to see what it presents now.
func (a *Agent) Observe(ctx context.Context) (Status, error) { return a.status(ctx, true) }

func (a *Agent) status(ctx context.Context, lookAtServers bool) (Status, error) {
	installation, err := a.dir.Installation()
	if err != nil {
		return Status{}, err
	}
	now := a.now()
	s := Status{
		Time:         wholeSeconds(now),
		OK:           true,
		Installation: installation.Name,
		Clock:        a.issuer.ClockWarning(),
		Certificates: make([]CertificateStatus, len(a.keepers)),
		Staples:      a.follower.Entries(),
		Bundles:      []BundleStatus{},
	}
	if err := a.reporter.refusal(); err != nil {
		s.OK, s.Refused = false, err.Error()
	}
	var group errgroup.Group
	group.SetLimit(maxLooksAtOnce)
	for n, k := range a.keepers {
		group.Go(func() error {
			s.Certificates[n] = k.status(ctx, installation, lookAtServers)
			return nil
		})
	}
	_ = group.Wait() // no task fails
	for _, c := range s.Certificates {
		s.OK = s.OK && c.OK
	}
	for _, e := range s.Staples {
		s.OK = s.OK && !needsAttention(e)
	}
	for _, b := range a.o.Bundles {
		look := b.Look(ctx, a.storedCRLs, a.dir, time.Time{}, now)
		s.Bundles, s.OK = append(s.Bundles, look.Status), s.OK && look.OK
	}
	return s, nil
}

// needsAttention spares what the responder's clients ask about, which is their business,
// and the agent's own staples, which are judged with their certificates.
func needsAttention(e staple.Status) bool {
	return e.State != staple.Good && e.State != watch.NoResponder && e.Source != staple.SourceUpstream && e.Source != SourceAgent
}

func wholeSeconds(t time.Time) time.Time { return t.UTC().Truncate(time.Second) }

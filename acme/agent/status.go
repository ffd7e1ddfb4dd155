package agent

import (
	"cmp"
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/staple/watch"
	"github.com/certloop/certloop/state"
)

// SourceAgent is the staple.Status.Source of the agent's own certificates.
const SourceAgent = "agent"

// Status is a device at one moment. docs/commands.md describes its JSON form.
type Status struct {
	Time         time.Time           `json:"time"`
	OK           bool                `json:"ok"` // nobody needs to act
	Installation string              `json:"installation,omitempty"`
	Clock        string              `json:"clock,omitempty"` // a warning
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
	NotBefore time.Time    `json:"not_before,omitzero"`
	NotAfter  time.Time    `json:"not_after,omitzero"` // its issuer's, if that is sooner

	// The SHA-256 of the SubjectPublicKeyInfo, as a TLSA record 3 1 1 has it.
	KeyDigest     string `json:"key_sha256,omitempty"`
	NextKeyDigest string `json:"next_key_sha256,omitempty"`

	RenewAt     time.Time `json:"renew_at,omitzero"`
	RenewReason string    `json:"renew_reason,omitempty"`
	RetryAt     time.Time `json:"retry_at,omitzero"`

	Staple        string    `json:"staple,omitempty"` // good, missing, or none if the CA has no OCSP
	StapleExpires time.Time `json:"staple_expires,omitzero"`
	CRL           string    `json:"crl,omitempty"` // good, revoked, unavailable, or none if the CA has no CRL
	CRLExpires    time.Time `json:"crl_expires,omitzero"`

	Deploy  string   `json:"deploy,omitempty"`  // done or pending; empty if there is nothing to do
	Pending []string `json:"pending,omitempty"` // what deploying would do
	Error   string   `json:"error,omitempty"`
}

// Inspect reads the status from disk. It takes no lock, writes nothing and makes no request,
// so it works whether or not an agent is running.
func Inspect(ctx context.Context, o Options) (Status, error) {
	o.Logger = nil
	a, err := open(o, true)
	if err != nil {
		return Status{}, err
	}
	defer a.Close()
	for _, k := range a.keepers {
		k.refresh(ctx, time.Time{}, false)
	}
	return a.Status(ctx)
}

// Status reads the status from disk and from the caches. It makes no request, and waits for no order.
func (a *Agent) Status(ctx context.Context) (Status, error) {
	installation, err := a.dir.Installation()
	if err != nil {
		return Status{}, err
	}
	now := a.now()
	s := Status{
		Time: now.UTC().Truncate(time.Second), OK: true, Installation: installation.Name, Clock: a.issuer.ClockWarning(),
		Certificates: []CertificateStatus{}, Staples: a.files.Entries(), Bundles: []BundleStatus{},
	}
	for _, k := range a.keepers {
		c := k.status(installation, now)
		s.Certificates, s.OK = append(s.Certificates, c), s.OK && c.OK
	}
	for _, e := range s.Staples {
		// What the responder's clients ask about is their business, and the agent's own are judged above.
		s.OK = s.OK && (e.State == staple.Good || e.State == watch.NoResponder || e.Source == staple.SourceUpstream || e.Source == SourceAgent)
	}
	for _, b := range a.o.Bundles {
		look := b.Look(ctx, a.storedCRLs, a.dir, time.Time{}, now)
		s.Bundles, s.OK = append(s.Bundles, look.Status), s.OK && look.OK
	}
	return s, nil
}

func (k *keeper) status(installation state.Installation, now time.Time) CertificateStatus {
	s := CertificateStatus{Name: k.Name, State: Missing, Domains: k.Domains, Path: k.files.LivePath()}
	if installation.Name == "" && k.NeedsService() {
		s.RenewReason, s.Error = "the device is not enrolled yet", installation.Error
		return s
	}
	s.Domains = k.domains(installation.Name)
	req, w := k.requestFor(installation), k.served.Load()
	if w != nil {
		if _, revoked := w.revocation(); revoked || w.links == nil {
			req.Revoked = pki.Serial(w.pair.Leaf)
		}
	}
	plan, err := k.agent.issuer.Plan(req)
	if err != nil {
		s.State, s.Error = Damaged, err.Error()
		return s
	}
	s.RenewAt, s.RenewReason = cmp.Or(plan.RenewAt, now).UTC().Truncate(time.Second), plan.Reason
	s.RetryAt, s.Error = plan.RetryAt.UTC().Truncate(time.Second), plan.Error
	g := plan.Live
	if g == nil {
		return s
	}
	s.Domains, s.Serial, s.KeyType, s.CA = g.Leaf().DNSNames, pki.Serial(g.Leaf()), plan.KeyType, g.Origin.Directory
	s.NotBefore, s.NotAfter, s.KeyDigest, s.NextKeyDigest = g.Leaf().NotBefore, g.Expires(), keyDigest(g.Key.Public()), keyDigest(plan.NextKey)
	if !w.is(g) {
		w = nil // it is being switched just now
	}
	s.addRevocation(g, w)
	s.addDeployment(k, g, w)
	if s.State = Valid; g.Revoked {
		s.State = Revoked
	} else if now.After(g.Expires()) {
		s.State = Expired
	}
	unstapled := pki.MustStaple(g.Leaf()) && s.Staple != "good"
	if unstapled {
		s.Error = cmp.Or(s.Error, "it must be stapled, and there is no valid OCSP response")
	}
	s.OK = s.State == Valid && s.Deploy != "pending" && !plan.Overdue && !unstapled
	return s
}

func keyDigest(key crypto.PublicKey) string {
	der, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return ""
	}
	return fmt.Sprintf("%x", sha256.Sum256(der))
}

func (s *CertificateStatus) addRevocation(g *state.Generation, w *watched) {
	s.Staple, s.CRL = "none", "none"
	leaf := new(link)
	if w != nil && w.links != nil {
		leaf = w.links[0]
	}
	if len(g.Leaf().OCSPServer) > 0 {
		if s.Staple = "missing"; leaf.entry != nil && leaf.entry.Status().State == staple.Good {
			s.Staple, s.StapleExpires = "good", leaf.entry.Status().Expires
		}
	}
	if len(crl.URLs(g.Leaf())) > 0 {
		r := leaf.latestCRL()
		s.CRL, s.CRLExpires = string(cmp.Or(r.Status, crl.Unavailable)), r.Until
	}
}

func (s *CertificateStatus) addDeployment(k *keeper, g *state.Generation, w *watched) {
	if len(k.Deploy) == 0 {
		return
	}
	s.Deploy = "done"
	told, err := k.files.Deployment()
	for _, t := range k.Deploy {
		work, failed := t.Plan(material(g, w.staple()), told.Targets[t.Name])
		if err = cmp.Or(err, failed); work.Pending() {
			s.Deploy, s.Pending, s.Error = "pending", slices.Concat(s.Pending, work.Describe()), cmp.Or(s.Error, told.Targets[t.Name].Error)
		}
	}
	if err != nil {
		s.Deploy, s.Error = "pending", cmp.Or(s.Error, err.Error())
	}
}

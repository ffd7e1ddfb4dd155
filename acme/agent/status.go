package agent

import (
	"cmp"
	"crypto"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/ocspmsg"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/state"
)

// Status is a device at one moment. docs/commands.md describes its JSON form.
type Status struct {
	Time         time.Time           `json:"time"`
	OK           bool                `json:"ok"` // nobody needs to act
	Installation string              `json:"installation,omitempty"`
	Clock        string              `json:"clock,omitempty"` // a warning
	Certificates []CertificateStatus `json:"certificates"`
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
	NotAfter  time.Time    `json:"not_after,omitzero"`

	RenewAt     time.Time `json:"renew_at,omitzero"`
	RenewReason string    `json:"renew_reason,omitempty"`
	RetryAt     time.Time `json:"retry_at,omitzero"`

	Staple        string    `json:"staple,omitempty"` // good, revoked, missing, or none if the CA has no OCSP
	StapleExpires time.Time `json:"staple_expires,omitzero"`
	Deploy        string    `json:"deploy,omitempty"` // done or pending; empty if there is nothing to do
	Error         string    `json:"error,omitempty"`
}

// Inspect reads the status from disk. It takes no lock, writes nothing and makes no request,
// so it works whether or not an agent is running.
func Inspect(o Options) (Status, error) {
	a, err := open(o, state.Inspect)
	if err != nil {
		return Status{}, err
	}
	defer a.Close()
	return a.Status()
}

// Status reads the status from disk.
func (a *Agent) Status() (Status, error) {
	installation, err := a.dir.Installation()
	if err != nil {
		return Status{}, err
	}
	s := Status{Time: a.issuer.Now().UTC().Truncate(time.Second), OK: true, Installation: installation.Name, Clock: a.issuer.ClockWarning()}
	s.Certificates = make([]CertificateStatus, len(a.keepers))
	for n, k := range a.keepers {
		s.Certificates[n] = k.status(installation, a.issuer.Now())
		s.OK = s.OK && s.Certificates[n].OK
	}
	return s, nil
}

func (k *keeper) status(installation state.Installation, now time.Time) CertificateStatus {
	s := CertificateStatus{Name: k.Name, State: Missing, Domains: k.Domains, Path: k.files.LivePath()}
	if installation.Name == "" && k.needsService() {
		s.RenewReason, s.Error = "the device is not enrolled yet", installation.Error
		return s
	}
	s.Domains = k.domains(installation.Name)
	plan, err := k.agent.issuer.Plan(k.requestFor(installation))
	if err != nil {
		s.State, s.Error = Damaged, err.Error()
		return s
	}
	s.RenewAt, s.RenewReason = cmp.Or(plan.RenewAt, now).UTC().Truncate(time.Second), plan.Reason
	s.RetryAt, s.Error = plan.RetryAt.UTC().Truncate(time.Second), plan.Error
	if plan.Live == nil {
		return s
	}
	leaf := plan.Live.Leaf()
	s.Domains, s.Serial, s.KeyType, s.CA = leaf.DNSNames, pki.Serial(leaf), plan.KeyType, plan.Live.Origin.Directory
	s.NotBefore, s.NotAfter = leaf.NotBefore, leaf.NotAfter
	s.Staple, s.StapleExpires = stapleStatus(plan.Live, now)
	switch {
	case plan.Live.Revoked || s.Staple == "revoked":
		s.State = Revoked
	case now.After(leaf.NotAfter):
		s.State = Expired
	default:
		s.State = Valid
	}
	if len(k.Reload.Args) > 0 {
		s.Deploy = "done"
		if d, err := k.files.Deployment(); err != nil {
			s.Deploy, s.Error = "pending", cmp.Or(s.Error, err.Error())
		} else if d.Serial != s.Serial {
			s.Deploy, s.Error = "pending", cmp.Or(s.Error, d.Error)
		}
	}
	s.OK = s.State == Valid && s.Deploy != "pending" && !plan.Overdue
	return s
}

func stapleStatus(g *state.Generation, now time.Time) (string, time.Time) {
	if len(g.Leaf().OCSPServer) == 0 {
		return "none", time.Time{}
	}
	der, _ := bounded.ReadFile(g.StapleFile(), 1<<20)
	a, err := ocspmsg.Verify(der, ocspmsg.NewCertID(crypto.SHA1, g.Chain[1], g.Leaf().SerialNumber), g.Chain[1], now)
	switch {
	case err != nil || a.Status == ocsp.Unknown || !now.Before(a.Expires):
		return "missing", time.Time{}
	case a.Status == ocsp.Revoked:
		return "revoked", a.Expires
	}
	return "good", a.Expires
}

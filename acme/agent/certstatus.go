package agent

import (
	"cmp"
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/state"
)

// status needs no lock: it reads only the disk, and what the watcher has published.
func (k *keeper) status(ctx context.Context, installation state.Installation, lookAtServers bool) CertificateStatus {
	now := k.now()
	s := CertificateStatus{Name: k.config.Name, OK: true, State: Missing, Domains: k.config.Domains, Path: k.files.LivePath(), Served: ServedNotChecked}
	var live *state.Generation
	if installation.Name == "" && k.config.NeedsService() {
		s.OK, s.RenewReason, s.Error = false, "the device is not enrolled yet", installation.Error
	} else {
		live = k.addPlan(&s, installation.Name, now)
	}
	if live != nil {
		w := k.watcher.snapshot.Load()
		if !w.is(live) {
			w = nil // it is being switched just now
		}
		s.addGeneration(live, now)
		s.addRevocation(live, w)
		stored, err := k.files.Deployment()
		if err != nil && len(k.config.Deploy) > 0 {
			s.fail(err)
		}
		s.addUnchecked(stored, w, now, failurePatience(k.failingAfter, live))
		for _, t := range k.config.Deploy {
			look := stored.Looks[t.Name]
			if lookAtServers && t.Verify.Address != "" {
				look = k.lookNow(ctx, t, live, look)
			}
			s.addServer(t, deploy.Material{Key: live.Key, Chain: live.Chain, Staple: w.staple()}, stored.Targets[t.Name], look)
		}
		s.sumUpServers()
	}
	s.addRehearsal(k.rehearser.status(live), now)
	s.fail(undecided(k.config))
	return s
}

// lookNow looks at a server. If that shows a change, the keeper is woken to store it.
func (k *keeper) lookNow(ctx context.Context, t Target, live *state.Generation, stored state.ServerLook) state.ServerLook {
	look := lookAt(ctx, t, live, k.now())
	if (look.Error == "") != (stored.Error == "") {
		k.lookSoon.Store(true)
		k.poke()
	}
	return look
}

// fail adds a reason for somebody to act, unless err is nil.
func (s *CertificateStatus) fail(err error) {
	if err == nil {
		return
	}
	s.OK = false
	if message := err.Error(); !strings.Contains(s.Error, message) {
		s.Error = strings.TrimPrefix(s.Error+"\n"+message, "\n")
	}
}

// addPlan adds what the issuer would do, and returns the live generation, or nil.
func (k *keeper) addPlan(s *CertificateStatus, installation string, now time.Time) *state.Generation {
	req := k.plainRequest(installation)
	s.Domains = req.Domains
	if w := k.watcher.snapshot.Load(); w != nil {
		if _, revoked := w.revocation(); revoked || w.revoked {
			req.Revoked = pki.Serial(w.pair.Leaf)
		}
	}
	plan, err := k.issuer.Plan(req)
	if err != nil {
		s.State = Damaged
		s.fail(err)
		return nil
	}
	s.OK = plan.Live != nil && !plan.Overdue
	s.RenewAt, s.RenewReason = wholeSeconds(cmp.Or(plan.RenewAt, now)), plan.Reason
	s.RetryAt, s.Error = wholeSeconds(plan.RetryAt), plan.Error
	s.DANE = plan.DANE
	if plan.Warning != "" {
		s.Warnings = append(s.Warnings, plan.Warning)
	}
	if plan.Live != nil {
		s.KeyType, s.NextKeyDigest = plan.KeyType, keyDigest(plan.NextKey)
	}
	return plan.Live
}

func (s *CertificateStatus) addGeneration(g *state.Generation, now time.Time) {
	leaf := g.Leaf()
	s.Domains, s.Serial, s.KeyDigest = pki.Names(leaf), pki.Serial(leaf), keyDigest(g.Key.Public())
	s.NotBefore, s.NotAfter = leaf.NotBefore, g.Expires()
	s.CA, s.Issuer = g.Origin.Directory, issuerName(leaf)
	s.Staging = isStaging(s.CA, s.Issuer)
	if s.Staging {
		s.Warnings = append(s.Warnings, "it is from a staging CA, which no client trusts")
	}
	switch {
	case g.Revoked:
		s.State, s.OK = Revoked, false
	case now.After(g.Expires()):
		s.State, s.OK = Expired, false
	default:
		s.State = Valid
	}
}

// issuerName has the organisation too, since a common name such as "R11" says nothing by itself.
func issuerName(leaf *x509.Certificate) string {
	name := cmp.Or(leaf.Issuer.CommonName, leaf.Issuer.String())
	if organisations := leaf.Issuer.Organization; len(organisations) > 0 && !strings.Contains(name, organisations[0]) {
		name = organisations[0] + " " + name
	}
	return text.Line(name)
}

func isStaging(directory, issuer string) bool {
	u, err := url.Parse(directory)
	testHost := err == nil && (strings.Contains(u.Host, "staging") || strings.Contains(u.Host, ".test-api."))
	return testHost || strings.Contains(issuer, "(STAGING)")
}

func keyDigest(key crypto.PublicKey) string {
	der, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return ""
	}
	return fmt.Sprintf("%x", sha256.Sum256(der))
}

func (s *CertificateStatus) addRevocation(g *state.Generation, w *watched) {
	leaf := cmp.Or(w.leaf(), new(link))
	switch {
	case len(g.Leaf().OCSPServer) == 0:
		s.Staple = "none"
	case leaf.entry != nil && leaf.entry.Status().State == staple.Good:
		s.Staple, s.StapleExpires = "good", leaf.entry.Status().Expires
	default:
		s.Staple = "missing"
	}
	if pki.MustStaple(g.Leaf()) && s.Staple != "good" {
		s.fail(errUnstapled)
	}

	s.CRL = "none"
	if len(crl.URLs(g.Leaf())) > 0 {
		r := leaf.latestCRL()
		s.CRL, s.CRLExpires = string(cmp.Or(r.Status, crl.Unavailable)), r.Until
	}
}

// addUnchecked warns while a revocation would go unnoticed, and fails once that has lasted for patience.
func (s *CertificateStatus) addUnchecked(stored state.Deployment, w *watched, now time.Time, patience time.Duration) {
	err, leaf := uncheckedError(stored), w.leaf()
	switch {
	case err == nil || leaf == nil || leaf.isVouchedFor():
	case now.Sub(stored.UncheckedSince) >= patience:
		s.fail(err)
	default:
		s.Warnings = append(s.Warnings, err.Error())
	}
}

func (s *CertificateStatus) addServer(t Target, m deploy.Material, last state.Delivery, look state.ServerLook) {
	server := ServerStatus{Name: t.Name, Address: t.Verify.Address, Served: ServedNotChecked}
	work, err := t.Plan(m, last)
	s.fail(err)
	server.Written = err == nil && !work.Pending()
	if work.Pending() {
		s.OK, s.Pending = false, append(s.Pending, work.Describe()...)
		if last.Error != "" {
			s.fail(errors.New(last.Error))
		}
	}
	if last.Warning != "" {
		s.Warnings = append(s.Warnings, last.Warning)
	}

	if t.Verify.Address != "" && look.Address == t.Verify.Address && look.Serial == s.Serial {
		server.Served, server.Looked = ServedYes, wholeSeconds(look.At)
		if look.Error != "" {
			server.Served = ServedNo
		}
		if look.Warning != "" {
			s.Warnings = append(s.Warnings, look.Warning)
		}
	}
	if server.Written && server.Served == ServedNo {
		s.fail(aboutTarget(t, errors.New("written, but not served: "+look.Error)))
	}
	s.Servers = append(s.Servers, server)
}

func (s *CertificateStatus) sumUpServers() {
	if len(s.Servers) == 0 {
		return
	}
	s.Deploy, s.Served = "done", ServedYes
	for _, server := range s.Servers {
		if server.Served != ServedYes && s.Served != ServedNo {
			s.Served = server.Served
		}
	}
	if slices.ContainsFunc(s.Servers, func(server ServerStatus) bool { return !server.Written }) {
		s.Deploy = "pending"
	} else if s.Served == ServedNo {
		s.Deploy = "written"
	}
}

func (s *CertificateStatus) addRehearsal(r RehearsalStatus, now time.Time) {
	s.Rehearsal = r
	switch {
	case r.Result == RehearsalFailed:
		s.fail(errors.New("its renewal would fail: " + describeFailures(r.Checks) + "\n  once that is mended: certloop rehearse " + s.Name))
	case r.Result == RehearsalFailing:
		s.Warnings = append(s.Warnings, "the latest rehearsal failed, which counts if it lasts: "+describeFailures(r.Checks))
	case !r.Next.IsZero() && now.Sub(r.Next) > defaultRehearsalInterval:
		s.Warnings = append(s.Warnings, "nothing has rehearsed its renewal since "+text.Time(r.At)+"\n  check that the daemon or certloop run --once still runs")
	}
}

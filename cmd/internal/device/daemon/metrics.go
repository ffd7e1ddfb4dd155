package daemon

import (
	"context"
	"time"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/metrics"
	"github.com/certloop/certloop/staple"
)

// Beyond this many, staples show only in the totals.
const maxStapleSeries = 1000

func (d *daemon) collect(m metrics.Sink) {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
	defer cancel()
	a := d.latest.Load().agent
	s, err := a.Status(ctx)
	m.Flag("ok", "Whether nobody needs to act, as the exit status of certloop status says.", err == nil && s.OK)
	m.Flag("clock_wrong", "Whether this device's clock differs from the CA's.", s.Clock != "")
	for _, c := range s.Certificates {
		name := []string{"certificate", c.Name}
		m.Flag("certificate_ok", "Whether the certificate is valid, deployed and not overdue.", c.OK, name...)
		m.Flag("certificate_revoked", "Whether the live certificate is revoked.", c.State == agent.Revoked, name...)
		m.Flag("certificate_failing", "Whether the latest try to renew or deploy it failed.", c.Error != "", name...)
		m.Flag("certificate_rehearsal_failed", "Whether a rehearsal has shown that its next renewal would fail.", c.Rehearsal.Result == agent.RehearsalFailed, name...)
		m.Time("certificate_rehearsal", "When its renewal was last rehearsed.", c.Rehearsal.At, name...)
		if c.Served != agent.ServedNotChecked {
			m.Flag("certificate_served", "Whether its servers were last seen presenting it.", c.Served == agent.ServedYes, name...)
		}
		m.Time("certificate_not_before", "When the live certificate's life began.", c.NotBefore, name...)
		m.Time("certificate_expiry", "When the live certificate or its issuer expires.", c.NotAfter, name...)
		m.Time("certificate_renewal", "When it is to be renewed.", c.RenewAt, name...)
		m.Time("certificate_crl_expiry", "When the CRL that it was last checked against expires.", c.CRLExpires, name...)
	}
	for _, b := range s.Bundles {
		m.Flag("bundle_ok", "Whether the CRL bundle is whole, delivered and not running out.", b.OK, "bundle", b.Path)
		m.Time("bundle_expiry", "When the first of the bundle's CRLs expires.", b.Expires, "bundle", b.Path)
	}
	collectStaples(m, s.Staples)
	counts := a.Staples().Counts()
	m.Counter("staple_requests_total", "Requests to the responder.", counts.Served, "result", "served")
	m.Counter("staple_requests_total", "Requests to the responder.", counts.Refused, "result", "refused")
	m.Counter("staple_fetches_total", "Rounds of asking responders.", counts.Fetched, "result", "ok")
	m.Counter("staple_fetches_total", "Rounds of asking responders.", counts.Failures, "result", "failed")
	m.Counter("staple_evictions_total", "Entries pushed out by the limits.", counts.Evicted)
}

func collectStaples(m metrics.Sink, staples []staple.Status) {
	totals, listed := map[[2]string]float64{}, map[[2]string]bool{}
	for _, e := range staples {
		totals[[2]string{e.Source, string(e.State)}]++
		if key := [2]string{e.Source, e.Name}; e.Source != staple.SourceUpstream && !listed[key] && len(listed) < maxStapleSeries {
			listed[key] = true
			labels := []string{"source", e.Source, "name", e.Name}
			m.Gauge("staple_state", "Always 1; the label has the entry's state.", 1, append(labels, "state", string(e.State))...)
			m.Time("staple_expiry", "When the entry's response expires.", e.Expires, labels...)
			m.Time("staple_refresh", "When the entry is next refreshed.", e.NextRefresh, labels...)
		}
	}
	for key, n := range totals {
		m.Gauge("staple_entries", "Entries in the staple cache.", n, "source", key[0], "state", key[1])
	}
}

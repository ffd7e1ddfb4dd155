package db

import (
	"fmt"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/state/model"
)

func TestAssess(t *testing.T) {
	now := time.Now()
	with := func(change func(*model.ReportedCertificate)) evidence {
		c := expiringIn(60)
		change(&c)
		return evidence{certificates: []model.ReportedCertificate{expiringIn(80), c}, reported: now}
	}
	lasting := func(life, left time.Duration) evidence {
		return with(func(c *model.ReportedCertificate) { c.NotBefore, c.NotAfter = now.Add(left-life), now.Add(left) })
	}
	type reported = model.ReportedCertificate
	for _, c := range []struct {
		evidence evidence
		state    model.State
		reason   string
		due      time.Duration
	}{
		{with(func(*reported) {}), model.StateOK, "", 3 * day},
		{with(func(c *reported) { c.State, c.Served, c.Rehearsal = "new", "words", "failing" }), model.StateOK, "", 3 * day},
		{with(func(c *reported) { c.NotAfter = time.Time{} }), model.StateUnknown, "no known expiry", 3 * day},
		{with(func(c *reported) { c.OK = false }), model.StateFailing, "finds fault", 3 * day},
		{with(func(c *reported) { c.State = "revoked" }), model.StateFailing, "it is revoked", 3 * day},
		{with(func(c *reported) { c.State = "staging" }), model.StateFailing, "no client trusts", 3 * day},
		{with(func(c *reported) { c.Served = "no" }), model.StateFailing, "not served", 3 * day},
		{with(func(c *reported) { c.Rehearsal, c.Error = "failed", "no CNAME" }), model.StateFailing, "would fail: no CNAME", 3 * day},
		{lasting(160*time.Hour, 41*time.Hour), model.StateOK, "", time.Hour},
		{lasting(160*time.Hour, 40*time.Hour), model.StateExpiring, "has not been renewed", 40 * time.Hour},
		{lasting(3650*day, 31*day), model.StateOK, "", day},
		{lasting(90*day, 0), model.StateExpired, "expired at", 3 * day},
		{evidence{reported: now}, model.StateUnknown, "no certificates", 3 * day},
		{evidence{certificates: []reported{broken(expiringIn(-1))}, reported: now.Add(-3 * day)}, model.StateExpired, "the CA says no; no report since", 0},
		{evidence{published: now.Add(-74 * day)}, model.StateUnknown, "does not report", day},
		{evidence{published: now.Add(-75 * day)}, model.StateSilent, "no publish since", 0},
		{evidence{disabled: true, certificates: []reported{expiringIn(-1)}, reported: now}, model.StateDisabled, "", 0},
	} {
		a := assess(c.evidence, now)
		h.Equal(t, "state of "+fmt.Sprint(c.evidence), a.state, c.state)
		h.Contains(t, a.reason, c.reason)
		h.Equal(t, "next change of "+fmt.Sprint(c.evidence), max(a.due.Sub(now), 0), c.due)
	}
}

func TestAFaultIsNamedOnce(t *testing.T) {
	for want, c := range map[string]model.ReportedCertificate{
		"its renewal would fail: no CNAME": {Rehearsal: "failed", Error: "its renewal would fail: no CNAME"},
		"cert.pem is damaged: it is empty": {State: "damaged", Error: "cert.pem is damaged: it is empty"},
		"it is missing: the CA says no":    {State: "missing", Error: "the CA says no"},
	} {
		h.Equal(t, "the fault", faultOf(c), want)
	}
}

func testOutdatedReports(t *testing.T, f fixture) {
	i, c := f.named("kitchen", nil), expiringIn(80)
	expect := func(state model.State, reason string) {
		t.Helper()
		d := f.show(i.ID)
		h.Equal(t, "the reason", d.Reason, reason)
		h.Equal(t, "the expiry", d.Expires, c.NotAfter)
		h.Equal(t, "those that are "+string(state), f.ids(model.Filter{State: state}), i.ID)
	}
	f.report(i, c)
	h.Check(t, f.SetDisabled(t.Context(), i.ID, true))
	h.Check(t, f.SetDisabled(t.Context(), i.ID, false))
	expect(model.StateUnknown, "no report since it was enabled")
	f.report(i, c)
	expect(model.StateOK, "")

	_, err := f.fleet.Edit(t.Context(), "ann", i.ID, model.Edit{AllowFrom: &[]string{"192.0.2.0/24"}})
	h.Check(t, err)
	expect(model.StateUnknown, "no report since its allowed networks were changed")
	h.Check(t, f.fleet.Report(t.Context(), i, model.Report{Certificates: []model.ReportedCertificate{c}, Error: "a bundle is behind"}))
	expect(model.StateFailing, "a bundle is behind")
}

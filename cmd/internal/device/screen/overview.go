package screen

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/device/control"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/staple"
)

// Overview shows everything in a few lines each, and then whatever needs a person.
func (s *Screen) Overview(r control.Report) {
	if r.Installation != "" {
		s.line("installation " + r.Installation)
	}
	s.table([]string{"NAME", "STATE", "LIFE LEFT", "RENEWAL", "SERVERS", "REHEARSAL"}, certificateRows(r.Status))
	s.table([]string{"STAPLE", "STATE", "SOURCE", "EXPIRES", "REFRESH", "CRL"}, stapleRows(r.Status))
	s.table([]string{"CRL BUNDLE", "STATE", "LISTS", "EXPIRES"}, bundleRows(r.Status))
	if len(r.Certificates)+len(r.Staples)+len(r.Bundles) == 0 {
		s.line("there is no certificate, staple or bundle")
	}

	for _, c := range r.Certificates {
		s.certificateNotes(c)
	}
	for _, e := range r.Staples {
		if e.Source != staple.SourceUpstream {
			s.note(e.Name, attention, text.Line(e.Error))
			s.note(e.Name, attention, text.Line(e.CRLError))
		}
	}
	for _, b := range r.Bundles {
		s.note(b.Path, bad, b.Error)
		if b.Pending && b.Error == "" {
			s.note(b.Path, attention, "the file lacks the current CRLs, or its server has not been reloaded\n  to update it now: certloop refresh")
		}
		s.note(b.Path, attention, b.Warning)
	}
	s.deviceNotes(r)
}

func certificateRows(s agent.Status) (rows []row) {
	for _, c := range s.Certificates {
		facts := []string{SomeDomains(c.Domains)}
		if c.Issuer != "" {
			facts = append(facts, "from "+c.Issuer)
		}
		if c.Staple != "" && c.Staple != "none" {
			facts = append(facts, "staple "+c.Staple)
		}
		if c.CRL != "" && c.CRL != "none" {
			facts = append(facts, "CRL "+c.CRL)
		}
		below := strings.Join(facts, ", ")
		if c.RenewReason != "" && (!c.RenewAt.After(s.Time) || !isUsual(c.RenewReason)) {
			below += "\nrenewal: " + c.RenewReason
		}
		name := cell{text: c.Name}
		if !c.OK {
			name.tone = bad
		}
		rows = append(rows, row{
			cells: []cell{name, stateCell(c), {text: lifeLeft(c, s.Time)}, {text: fromNow(c.RenewAt, s.Time)}, serversCell(c), rehearsalCell(c.Rehearsal)},
			below: below,
		})
	}
	return rows
}

// isUsual reports whether a reason to renew is one that every healthy certificate has.
func isUsual(reason string) bool {
	return strings.HasSuffix(reason, "of its life is left") || reason == "the CA's renewal window"
}

func stapleRows(s agent.Status) (rows []row) {
	for _, e := range s.Staples {
		state := cell{string(e.State), attention}
		if e.State == staple.Good {
			state.tone = good
		}
		rows = append(rows, row{cells: []cell{{text: e.Name}, state, {text: e.Source}, {text: fromNow(e.Expires, s.Time)}, {text: fromNow(e.NextRefresh, s.Time)}, {text: e.CRL}}})
	}
	return rows
}

func bundleRows(s agent.Status) (rows []row) {
	for _, b := range s.Bundles {
		state := cell{"attention", bad}
		if b.OK {
			state = cell{"ok", good}
		}
		rows = append(rows, row{cells: []cell{{text: b.Path}, state, {text: strconv.Itoa(b.Lists)}, {text: fromNow(b.Expires, s.Time)}}})
	}
	return rows
}

func (s *Screen) note(subject string, t tone, message string) {
	if message != "" {
		s.gap()
		s.paragraph(cell{shortened(text.Line(subject), width-2) + ": ", t}, 2, cell{text: message})
	}
}

func (s *Screen) certificateNotes(c agent.CertificateStatus) {
	problem := c.Error
	if !c.OK && problem == "" {
		problem = "waiting for certloop run"
		if len(c.Pending) > 0 {
			problem += ", which has yet to " + c.Pending[0]
		}
		if len(c.Pending) > 1 {
			problem += fmt.Sprintf(", and %d more", len(c.Pending)-1)
		}
	}
	if !c.RetryAt.IsZero() {
		problem += "\n  next try at " + text.Time(c.RetryAt)
	}
	s.note(c.Name, bad, problem)
	for _, warning := range c.Warnings {
		s.note(c.Name, attention, "warning: "+warning)
	}
}

func (s *Screen) deviceNotes(r control.Report) {
	s.note("warning", attention, r.Clock)
	s.note("the token service", bad, r.Refused)
	switch r.Daemon {
	case control.DaemonAbsent:
		s.note("no daemon is running", attention, "nothing is renewed unless a timer runs certloop run --once\n  to start it: systemctl enable --now certloop")
	case control.DaemonSilent:
		s.note("the daemon does not answer", bad, "it may be stuck, and renew nothing\n  restart it: systemctl restart certloop")
	case control.DaemonOutdated:
		s.note("the daemon has another configuration", attention, "the file has changed since it was read\n  reload it: systemctl reload certloop")
	}
}

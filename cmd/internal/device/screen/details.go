package screen

import (
	"fmt"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/device/control"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

const labelWidth = 12

// Details shows all that is known of the report's certificates.
func (s *Screen) Details(r control.Report) {
	for _, c := range r.Certificates {
		s.gap()
		s.field("name", cell{text: c.Name})
		s.field("state", stateCell(c))
		s.field("domains", cell{text: strings.Join(c.Domains, " ")})
		s.field("files", cell{text: c.Path})
		s.generation(c, r.Time)
		if c.RenewReason != "" {
			s.field("renewal", cell{text: fmt.Sprintf("%s (%s)", when(c.RenewAt, r.Time), c.RenewReason)})
		}
		for _, server := range c.Servers {
			s.field("server", describeServer(server, r.Time))
		}
		s.field("pending", cell{strings.Join(c.Pending, "\n"), attention})
		s.rehearsal(c.Rehearsal, r.Time)
		s.certificateNotes(c)
	}
	s.deviceNotes(r)
}

// field writes a labelled value, unless that is empty.
func (s *Screen) field(label string, value cell) {
	if value.text != "" {
		s.paragraph(cell{fmt.Sprintf("%-*s", labelWidth, label), faint}, labelWidth, value)
	}
}

func when(t, now time.Time) string {
	if !t.After(now) {
		return "now"
	}
	return text.Time(t) + ", " + fromNow(t, now)
}

func (s *Screen) generation(c agent.CertificateStatus, now time.Time) {
	if c.Serial == "" {
		return
	}
	s.field("issuer", cell{text: c.Issuer})
	s.field("CA", cell{text: c.CA})
	s.field("serial", cell{text: c.Serial})
	s.field("valid", cell{text: "from " + text.Time(c.NotBefore) + " to " + text.Time(c.NotAfter)})
	s.field("key", cell{text: string(c.KeyType) + ", SHA-256 " + c.KeyDigest})
	s.field("next key", cell{text: c.NextKeyDigest})
	s.field("DANE", cell{text: string(c.DANE)})
	s.field("staple", cell{text: lasting(c.Staple, c.StapleExpires, now)})
	s.field("CRL", cell{text: lasting(c.CRL, c.CRLExpires, now)})
}

func describeServer(server agent.ServerStatus, now time.Time) cell {
	c := servedCell(server.Served)
	switch {
	case !server.Written:
		c = cell{"pending", bad}
	case server.Served != agent.ServedNotChecked:
		c.text += " at " + server.Address + ", seen " + ago(server.Looked, now)
	default:
		c.text += "; whether it is served is not checked: set verify"
	}
	if server.Name != "" {
		c.text = server.Name + ": " + c.text
	}
	return c
}

func (s *Screen) rehearsal(r agent.RehearsalStatus, now time.Time) {
	summary := rehearsalCell(r)
	if !r.At.IsZero() {
		summary.text = r.Result + " " + ago(r.At, now)
	}
	if !r.Next.IsZero() {
		summary.text += "; again " + fromNow(r.Next, now)
	}
	s.field("rehearsal", summary)
	tones := map[state.Result]tone{state.Passed: good, state.Failed: bad, state.NotChecked: attention}
	for _, check := range r.Checks {
		said := check.Name
		if check.Result == state.NotChecked {
			said += ": " + check.Found
		}
		s.paragraph(cell{fmt.Sprintf("  %-*s", labelWidth, check.Result), tones[check.Result]}, labelWidth+2, cell{text: said})
	}
}

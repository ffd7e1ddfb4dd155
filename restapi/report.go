package restapi

import (
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/model"
)

const (
	maxReportedCertificates = 100
	maxReportedDomains      = 100 // of one certificate

	// In bytes. Longer text is cut.
	maxWord = 64
	maxName = 255
)

// report stores what a device says of itself. It never reaches the name servers.
func (a *api) report(r request) (reply, error) {
	i, err := a.bySecret(r)
	if err != nil {
		return reply{}, err
	}
	var report model.Report
	if err := readJSON(r, &report); err != nil {
		return reply{}, err
	}
	if len(report.Certificates) > maxReportedCertificates {
		return reply{}, refuse(http.StatusBadRequest, fmt.Sprintf(`expected at most %d "certificates", got %d`, maxReportedCertificates, len(report.Certificates)))
	}
	report.Version = clip(report.Version, maxWord)
	report.Error = text.Line(report.Error)
	for n := range report.Certificates {
		tidy(&report.Certificates[n])
	}
	return reply{status: http.StatusNoContent}, a.Store.Fleet().Report(r.Context(), i, report)
}

// tidy makes what a device has sent fit to store and to print.
func tidy(c *model.ReportedCertificate) {
	c.Name = clip(c.Name, maxName)
	c.Issuer = clip(c.Issuer, maxName)
	c.State = clip(c.State, maxWord)
	c.Served = clip(c.Served, maxWord)
	c.Rehearsal = clip(c.Rehearsal, maxWord)
	c.Error = text.Line(c.Error)
	c.NotBefore = storableTime(c.NotBefore)
	c.NotAfter = storableTime(c.NotAfter)
	c.Domains = c.Domains[:min(len(c.Domains), maxReportedDomains)]
	for n, domain := range c.Domains {
		c.Domains[n] = clip(domain, maxName)
	}
}

func clip(s string, length int) string {
	s = strings.TrimSpace(text.Printable(s))
	if len(s) <= length {
		return s
	}
	return strings.ToValidUTF8(s[:length-len("...")], "") + "..."
}

// storableTime returns t in UTC and whole seconds, moved into the years 1971 to 9999. The zero time stays.
func storableTime(t time.Time) time.Time {
	if t.IsZero() {
		return time.Time{}
	}
	const earliest, latest = 31536000, 253402300799
	return time.Unix(min(max(t.Unix(), earliest), latest), 0).UTC()
}

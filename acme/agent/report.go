package agent

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/certloop/certloop/dnschallenge"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/version"
	"github.com/certloop/certloop/state"
)

// These keep a report within what the service takes.
const (
	maxReportedCertificates = 100
	maxReportedDomains      = 10
	maxReportedError        = 500 // bytes
	maxReportedText         = 80 << 10
)

func (a *Agent) composeReport(ctx context.Context, installation state.Installation) dnschallenge.Report {
	var statuses []CertificateStatus
	for _, k := range a.keepers {
		statuses = append(statuses, k.status(ctx, installation, false))
	}
	filter := a.newDomainFilter(installation, statuses)
	report := newReport(statuses, filter)
	report.Error = reportedError(a.otherFault(ctx), filter)
	return report
}

// otherFault is the first thing beside the certificates that fails the device's status, or "".
func (a *Agent) otherFault(ctx context.Context) string {
	if len(a.o.Bundles)+len(a.o.StapleSources.Files)+len(a.o.StapleSources.Watch) == 0 {
		return ""
	}
	var s Status
	var err error
	if a.running.Load() {
		s, err = a.Status(ctx)
	} else {
		s, err = Inspect(ctx, a.o) // a command may not have read the watched files
	}
	if err != nil {
		return err.Error()
	}
	for _, b := range s.Bundles {
		if !b.OK {
			return fmt.Sprintf("CRL bundle %s: %s", b.Path, cmp.Or(b.Error, "the file or its reader is behind"))
		}
	}
	for _, e := range s.Staples {
		if needsAttention(e) {
			return strings.TrimSuffix(fmt.Sprintf("the staple of %s: %s: %s", e.Name, e.State, e.Error), ": ")
		}
	}
	return ""
}

// reportedError makes an error into one short line that may leave the device.
func reportedError(message string, filter domainFilter) string {
	// An error may quote a command's output, and that could be a key.
	message, _, _ = strings.Cut(filter.apply(message), "-----BEGIN")
	message = lineBreak.ReplaceAllString(message, "; ")
	if len(message) <= maxReportedError {
		return message
	}
	return strings.ToValidUTF8(message[:maxReportedError-len("...")], "") + "..."
}

// newReport leaves out the certificates that matter least, if there are too many.
func newReport(statuses []CertificateStatus, filter domainFilter) dnschallenge.Report {
	certificates := make([]dnschallenge.CertificateReport, len(statuses))
	for n, s := range statuses {
		certificates[n] = reportOf(s, n+1, filter)
	}
	slices.SortStableFunc(certificates, byUrgency)
	room := maxReportedText
	for n, c := range certificates {
		room -= len(fmt.Sprint(c))
		if room < 0 || n == maxReportedCertificates {
			certificates = certificates[:n]
			break
		}
	}
	return dnschallenge.Report{Version: version.String(), Certificates: certificates}
}

func byUrgency(a, b dnschallenge.CertificateReport) int {
	switch {
	case a.OK == b.OK:
		return a.NotAfter.Compare(b.NotAfter)
	case a.OK:
		return 1
	}
	return -1
}

// reportOf describes the certificate that has this number in the configuration.
func reportOf(s CertificateStatus, number int, filter domainFilter) dnschallenge.CertificateReport {
	domains := slices.DeleteFunc(slices.Clone(s.Domains), func(domain string) bool { return !filter.allows(domain) })
	r := dnschallenge.CertificateReport{
		Name:      s.Name,
		Domains:   domains[:min(len(domains), maxReportedDomains)],
		OK:        s.OK,
		State:     string(s.State),
		NotBefore: s.NotBefore.UTC(),
		NotAfter:  s.NotAfter.UTC(),
		Issuer:    filter.apply(s.Issuer),
		Served:    string(s.Served),
		Rehearsal: s.Rehearsal.Result,
		Error:     reportedError(s.Error, filter),
	}
	if s.Staging && s.State == Valid {
		r.State = "staging"
	}
	// Certificates are often named after their domain.
	if filter.apply(s.Name) != s.Name {
		r.Name = fmt.Sprintf("certificate-%d", number)
	}
	return r
}

// domainFilter keeps the owner's domains out of a report, also where they stand in an error or a name.
type domainFilter struct {
	off   bool
	zone  string   // the token service's
	hosts []string // of the service and the CAs, which the operator knows
	own   []string // the certificates' domains, which may be addresses or single labels
}

func (a *Agent) newDomainFilter(installation state.Installation, statuses []CertificateStatus) domainFilter {
	f := domainFilter{off: a.tokens.ReportAllDomains, zone: strings.TrimPrefix(installation.Name, installation.ID+".")}
	known := []string{a.tokens.URL}
	for _, ca := range a.o.CAs {
		if ca.Roots == nil { // one with roots of its own may be the owner's
			known = append(known, ca.Directory)
		}
	}
	for _, address := range known {
		if u, err := url.Parse(address); err == nil {
			f.hosts = append(f.hosts, u.Hostname())
		}
	}
	for n, s := range statuses {
		f.own = slices.Concat(f.own, s.Domains, a.o.Certificates[n].Domains)
	}
	return f
}

func (f domainFilter) allows(name string) bool {
	name = strings.ToLower(strings.TrimPrefix(name, "*."))
	return f.off || dnsname.Within(name, f.zone) || slices.Contains(f.hosts, name)
}

var (
	lineBreak     = regexp.MustCompile(`\s*\n\s*`)
	nameOrAddress = regexp.MustCompile(`(?i)[0-9a-f]*:[0-9a-f]*:[0-9a-f:]+|[\pL\pN_-]+(\.[\pL\pN_-]+)*`)
	dottedName    = regexp.MustCompile(`\.\pL[\pL\pN_-]+`)
	ownFileName   = regexp.MustCompile(`^[a-z-]+\.(pem|json|der|toml)$`)
)

// apply replaces whatever is, or could be, a domain that may not be reported.
func (f domainFilter) apply(text string) string {
	return nameOrAddress.ReplaceAllStringFunc(text, func(word string) string {
		isDomain := dottedName.MatchString(word) && !ownFileName.MatchString(word) || slices.Contains(f.own, strings.ToLower(word))
		if (isDomain || f.spellsOwnDomain(word)) && !f.allows(word) {
			return "[domain]"
		}
		return word
	})
}

// spellsOwnDomain finds example.org, or a name below it, in such words as mail_example_org and example-org-rsa.pem.
func (f domainFilter) spellsOwnDomain(word string) bool {
	if !strings.ContainsAny(word, "-_") {
		return false
	}
	withDots := strings.NewReplacer("-", ".", "_", ".")
	word = "." + withDots.Replace(strings.ToLower(word)) + "."
	return slices.ContainsFunc(f.own, func(domain string) bool {
		labels := strings.Split(domain, ".")
		if len(labels) < 2 || f.allows(domain) {
			return false
		}
		end := strings.Join(labels[len(labels)-2:], ".")
		return strings.Contains(word, "."+withDots.Replace(end)+".")
	})
}

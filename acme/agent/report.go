package agent

import (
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
	return newReport(statuses, a.newDomainFilter(installation, statuses))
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
	// An error may quote a command's output, and that could be a key.
	problem, _, _ := strings.Cut(filter.apply(s.Error), "-----BEGIN")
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
		Error:     strings.ToValidUTF8(problem[:min(len(problem), maxReportedError)], ""),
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
	nameOrAddress = regexp.MustCompile(`(?i)[0-9a-f]*:[0-9a-f]*:[0-9a-f:]+|[\pL\pN_-]+(\.[\pL\pN_-]+)*`)
	dottedName    = regexp.MustCompile(`\.\pL[\pL\pN_-]+`)
	ownFileName   = regexp.MustCompile(`^[a-z-]+\.(pem|json|der|toml)$`)
)

// apply replaces whatever is, or could be, a domain that may not be reported.
func (f domainFilter) apply(text string) string {
	return nameOrAddress.ReplaceAllStringFunc(text, func(word string) string {
		isDomain := dottedName.MatchString(word) && !ownFileName.MatchString(word) || slices.Contains(f.own, strings.ToLower(word))
		if isDomain && !f.allows(word) {
			return "[domain]"
		}
		return word
	})
}

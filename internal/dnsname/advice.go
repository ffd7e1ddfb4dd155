package dnsname

import (
	"fmt"

	"github.com/certloop/certloop/internal/text"
)

// CNAME is the record that delegates a challenge's name.
func CNAME(name, target string) string { return fmt.Sprintf("%s. CNAME %s.", name, target) }

// AdviseCNAME says how to make a challenge's name lead to target.
func AdviseCNAME(name, target string) string {
	return "make sure that this record exists, by this very name and not through a wildcard: " + CNAME(name, target)
}

// AdviseCAA says how to let a CA that has these identities issue for domain.
func AdviseCAA(domain string, identities []string) string {
	identity := "<the CA's CAA name>"
	if len(identities) > 0 {
		identity = text.Line(identities[0])
	}
	return fmt.Sprintf("let this CA issue, with a record such as: %s. CAA 0 issue %q (for a wildcard, check issuewild too)", domain, identity)
}

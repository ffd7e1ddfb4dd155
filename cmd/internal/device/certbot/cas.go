package certbot

import (
	"fmt"
	"slices"
	"strings"

	"github.com/certloop/certloop/acme"
)

// From returns the lineages of the configured CAs, or without any, those of the CA that has the most and is not for staging.
// No second CA is added unasked: any of them may renew any certificate, and a staging or private one is not trusted.
func From(all []Lineage, configured []acme.CA) (lineages []Lineage, skipped []error) {
	if len(configured) == 0 && len(all) > 0 {
		weight := map[string]int{}
		for _, l := range all {
			if !strings.Contains(l.Directory, "staging") {
				weight[l.Directory]++
			}
		}
		best := slices.MaxFunc(all, func(a, b Lineage) int { return weight[a.Directory] - weight[b.Directory] })
		configured = []acme.CA{{Directory: best.Directory}}
	}
	for _, l := range all {
		if slices.ContainsFunc(configured, func(ca acme.CA) bool { return ca.Directory == l.Directory }) {
			lineages = append(lineages, l)
		} else {
			skipped = append(skipped, fmt.Errorf("skipped %q: it is from another CA, %q\n  "+
				"if that CA may renew all your certificates, add it as a [[ca]] and import again; else use another configuration", l.Name, l.Directory))
		}
	}
	return lineages, skipped
}

package certbot

import (
	"errors"
	"testing"

	"github.com/certloop/certloop/acme"
	h "github.com/certloop/certloop/internal/harness"
)

func TestNoSecondCAIsAddedUnasked(t *testing.T) {
	const staging, private, public = "https://staging.ca.test/dir", "https://private.test/dir", "https://ca.test/dir"
	all := []Lineage{
		{Name: "a", Directory: staging}, {Name: "b", Directory: staging}, {Name: "c", Directory: staging},
		{Name: "d", Directory: private}, {Name: "e", Directory: public}, {Name: "f", Directory: public},
	}
	for want, configured := range map[string][]acme.CA{"ef": nil, "def": {{Directory: public}, {Directory: private}}} {
		lineages, skipped := From(all, configured)
		names := ""
		for _, l := range lineages {
			names += l.Name
		}
		h.Equal(t, "taken", names, want)
		h.Fails(t, errors.Join(skipped...), `skipped "a"`, staging)
	}
}

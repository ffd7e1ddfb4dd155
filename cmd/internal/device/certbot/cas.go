package certbot

import (
	"slices"
	"strings"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/draft"
)

// newCAs drafts a [[ca]] for each CA of the lineages that the configuration lacks.
// At most one may serve certificates that do not name it, since a staging or private CA must never renew another's.
func newCAs(lineages []Lineage, have draft.Outline, trust string) (sections []draft.Section) {
	var added []string
	for _, l := range byWeight(lineages) {
		if have.IndexOfCA(l.Directory) >= 0 || slices.Contains(added, l.Directory) {
			continue
		}
		s := l.caSection(trust)
		if len(have.CAs)+len(added) > 0 {
			s.Add(draft.Bool("named_only", true).Explained("It serves only the certificates that name it."))
		}
		sections, added = append(sections, s), append(added, l.Directory)
	}
	return sections
}

// byWeight puts first the lineages of the CA that has the most and is not for staging.
func byWeight(lineages []Lineage) []Lineage {
	weight := map[string]int{}
	for _, l := range lineages {
		if !strings.Contains(l.Directory, "staging") && !strings.Contains(l.Directory, "test-api") {
			weight[l.Directory]++
		}
	}
	return slices.SortedStableFunc(slices.Values(lineages), func(a, b Lineage) int { return weight[b.Directory] - weight[a.Directory] })
}

func (l Lineage) caSection(trust string) draft.Section {
	s := draft.Section{Header: "[[ca]]"}
	s.Add(draft.Text("directory", l.Directory), draft.Bool("accept_terms", true))
	if _, isPublic := device.PublicCAAt(l.Directory); !isPublic {
		s.Add(draft.Text("trust", trust))
	}
	// An account that is adopted has its address and its binding already.
	if l.account != nil {
		return s
	}
	if email, err := config.Email(l.options["email"].value); err == nil {
		s.Add(draft.Text("email", email))
	}
	id, key := l.options["eab_kid"].value, l.options["eab_hmac_key"].value
	if id != "" && key != "" && l.options["server"].value == l.Directory {
		s.Add(draft.Text("eab_key_id", id), draft.Text("eab_key", key))
	}
	return s
}

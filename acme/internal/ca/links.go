package ca

import (
	neturl "net/url"
	"strings"

	"github.com/certloop/certloop/internal/web"
)

// links returns the targets of the reply's Link headers with this relation (RFC 8288), resolved against base.
func links(reply *web.Reply, base, relation string) []string {
	var found []string
	for _, header := range reply.Header.Values("Link") {
		for _, link := range strings.Split(header, "<")[1:] {
			target, params, _ := strings.Cut(link, ">")
			for param := range strings.SplitSeq(params, ";") {
				key, value, _ := strings.Cut(param, "=")
				if strings.EqualFold(strings.TrimSpace(key), "rel") && strings.EqualFold(strings.Trim(value, `", `), relation) {
					found = append(found, resolve(base, target))
				}
			}
		}
	}
	return found
}

func resolve(base, ref string) string {
	if b, err := neturl.Parse(base); err == nil && ref != "" {
		if u, err := b.Parse(ref); err == nil {
			return u.String()
		}
	}
	return ""
}

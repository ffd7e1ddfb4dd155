package certbot

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strings"

	"github.com/certloop/certloop/cmd/internal/device/draft"
)

// carryAuthenticator carries over how the domains are proven.
func (t *translation) carryAuthenticator() {
	switch t.authenticator {
	case "standalone":
		address := strings.Trim(t.options.take("http01_address"), "[]")
		t.addTable("[certificate.http]", draft.Text("listen", net.JoinHostPort(address, cmp.Or(t.options.take("http01_port"), "80"))))
	case "webroot":
		t.carryWebroot()
	case "manual":
		t.carryManual()
	case "nginx", "apache":
		t.replaceServerPlugin()
	default:
		t.carryPlugin()
	}
}

// carryWebroot takes only the folders that certbot would write to: one that is listed and unused may be long gone.
func (t *translation) carryWebroot() {
	byDomain := t.lineage.webrootMap
	if t.options["webroot_path"].fromCLI || t.options["webroot_map"].fromCLI {
		byDomain = parseWebrootMap(t.options.take("webroot_map"))
	}
	listed := strings.Split(strings.Trim(t.options.take("webroot_path"), "[],"), ",")
	last := strings.Trim(listed[len(listed)-1], `"' `)
	var roots []string
	for _, domain := range t.lineage.Domains {
		root := cmp.Or(byDomain[domain], last)
		if root == "" {
			t.leaveAuthenticator("certbot had no webroot for " + domain)
			return
		}
		if !slices.Contains(roots, root) {
			roots = append(roots, root)
		}
	}
	t.addTable("[certificate.http]", draft.List("webroot", roots...))
}

// parseWebrootMap reads the JSON of cli.ini, where a key may list several domains.
func parseWebrootMap(value string) map[string]string {
	var byList map[string]string
	_ = json.Unmarshal([]byte(value), &byList) // the caller reports each domain that is then missing
	byDomain := map[string]string{}
	for list, root := range byList {
		for domain := range strings.SplitSeq(list, ",") {
			byDomain[strings.ToLower(strings.TrimSpace(domain))] = root
		}
	}
	return byDomain
}

// carryManual chooses as certbot does: the first preferred challenge, and dns-01 for a wildcard, which allows no other.
func (t *translation) carryManual() {
	auth, cleanup := t.options.take("manual_auth_hook"), t.options.take("manual_cleanup_hook")
	if auth == "" {
		t.leaveAuthenticator("certbot had you publish its tokens by hand")
		return
	}
	settings := slices.Concat(hookSettings("auth_hook", auth), hookSettings("cleanup_hook", cleanup))
	wildcards := t.wildcards()
	preferred := strings.TrimSpace(t.options.take("pref_challs"))
	if strings.HasPrefix(preferred, "dns") || len(wildcards) == len(t.lineage.Domains) {
		t.addTable("[certificate.dns]", settings...)
		return
	}
	t.addTable("[certificate.http]", settings...)
	if len(wildcards) > 0 {
		t.addTable("[[certificate.challenge]]", draft.List("domains", wildcards...))
		t.addTable("[certificate.challenge.dns]", settings...)
	}
}

func (t *translation) wildcards() []string {
	return slices.DeleteFunc(slices.Clone(t.lineage.Domains), func(domain string) bool { return !strings.HasPrefix(domain, "*") })
}

// ownWebroot is the folder for the tokens of certificates that certbot proved through a server's configuration.
func ownWebroot(stateDir string) string { return filepath.Join(stateDir, "webroot") }

// replaceServerPlugin sets up a webroot. certbot edited the server's configuration for each renewal, and certloop never
// does, so a person must add a line to it once.
func (t *translation) replaceServerPlugin() {
	reason := fmt.Sprintf("certbot changed %s's configuration for each renewal, and certloop does not", t.authenticator)
	if t.to.hasService {
		t.leaveAuthenticator(reason)
		return
	}
	root := ownWebroot(t.to.stateDir)
	t.usesOwnWebroot = true
	t.addTable("[certificate.http]", draft.List("webroot", root))
	const path = "/.well-known/acme-challenge/"
	lines := fmt.Sprintf("this line to each server block of these domains: 'location ^~ %s { root %s; }'.", path, root)
	if t.authenticator == "apache" {
		lines = fmt.Sprintf("these four lines to its main configuration: 'Alias %s %s%[1]s', '<Location %[1]s>', 'Require all granted', '</Location>'.", path, root)
	}
	t.leave("%s. Add %s Then reload it, and run certloop rehearse", reason, lines)
}

// carryPlugin is for every authenticator that is not certbot's own. Only those for DNS have an equivalent.
func (t *translation) carryPlugin() {
	params := t.options.takeAll(t.authenticator)
	params["authenticator"] = t.authenticator
	table, err := ConvertDNSPlugin(params)
	switch {
	case errors.Is(err, ErrNoDNSPlugin):
		t.leaveAuthenticator(fmt.Sprintf("certloop has no equivalent for certbot's authenticator %q", t.authenticator))
		return
	case err != nil:
		t.leaveAuthenticator(err.Error())
		return
	}
	t.addTable("[certificate.dns]", table.Settings...)
	for _, note := range table.Notes {
		if slices.Contains(table.Lost, note) {
			t.leave("%s", note)
		} else {
			t.notes = append(t.notes, note)
		}
	}
	if table.NeedsHelper {
		t.notes = append(t.notes, "its DNS provider needs the package certloop-dns")
	}
}

// leaveAuthenticator hands the choice of a method to a person. The token service stands in if there is one.
func (t *translation) leaveAuthenticator(reason string) {
	if t.to.hasService {
		t.leave("%s. The token service takes its place: create the CNAMEs that certloop init prints, and run certloop rehearse", reason)
		return
	}
	t.leave("%s. It cannot be renewed until you give it a [certificate.http] or [certificate.dns] table that works", reason)
	header := "[certificate.http]"
	if len(t.wildcards()) > 0 {
		header = "[certificate.dns]"
	}
	refusal := draft.List("auth_hook", "sh", "-c", "echo 'no way to prove its domains has been chosen since the import from certbot' >&2; exit 1")
	t.addTable(header, refusal.Explained("Replace this table. It only says why a renewal fails."))
}

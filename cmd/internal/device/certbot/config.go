package certbot

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device/draft"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
)

// Config returns the lineage's section [[certificate]], and what a person must look at.
// If there is a token service, it stands in for the authenticators that certloop lacks.
func (l Lineage) Config(tokenService bool) (toml string, notes []string) {
	leaf := l.Chain[0]
	var b strings.Builder
	set := func(key, value string) {
		if value != "" {
			fmt.Fprintf(&b, "%s = %s\n", key, config.Quote(value))
		}
	}
	fmt.Fprintf(&b, "\n[[certificate]]\nname = %s\ndomains = [%s]\n", config.Quote(l.Name), config.Quote(leaf.DNSNames...))
	if keyType := acme.KeyTypeOf(leaf.PublicKey); keyType.Check() == nil {
		set("key_type", string(keyType))
	} else {
		notes = append(notes, fmt.Sprintf("certloop has no key type %s, so the next run replaces this certificate", keyType))
	}
	if strings.EqualFold(l.params["reuse_key"], "true") {
		set("key_policy", string(acme.ReuseKey))
	}
	set("profile", l.profile())
	set("preferred_chain", l.params["preferred_chain"])
	if pki.MustStaple(leaf) {
		b.WriteString("must_staple = true\n")
	}
	if hook := cmp.Or(l.params["renew_hook"], l.params["deploy_hook"]); hook != "" {
		fmt.Fprintf(&b, "reload = [%s]\n", config.Quote("sh", "-c", hook))
	}
	for _, key := range []string{"pre_hook", "post_hook", "installer"} {
		if value := l.params[key]; value != "" {
			notes = append(notes, fmt.Sprintf("its %s (%s) was not carried over: set reload, or a preset", key, text.Line(value)))
		}
	}
	dns, err := ConvertDNSPlugin(l.params)
	if err != nil && !errors.Is(err, ErrNoDNSPlugin) {
		notes = append(notes, err.Error())
	}
	switch {
	case err == nil:
		b.WriteString(draft.Section{Header: "[certificate.dns]", Settings: dns.Settings}.String())
		notes = append(notes, dns.Notes...)
		if dns.NeedsHelper {
			notes = append(notes, "its DNS provider is in certloop-dns: install that package")
		}
	case l.challenge(&b, set):
	case tokenService:
		notes = append(notes, "its authenticator, "+text.Line(l.params["authenticator"])+", is replaced by the token service: certloop init prints the CNAMEs to create")
	default:
		b.WriteString("# Set how this certificate's names are proven. Until then, it cannot be renewed.\n[certificate.dns]\nprovider = \"command\"\ncommand = [\"false\"]\n")
		notes = append(notes, "IT CANNOT BE RENEWED YET: certloop has no authenticator "+text.Line(l.params["authenticator"])+"; choose one in the configuration")
	}
	return b.String(), notes
}

// challenge writes the equivalent of certbot's authenticator, if there is one.
func (l Lineage) challenge(b *strings.Builder, set func(key, value string)) bool {
	authenticator := l.params["authenticator"]
	switch {
	case authenticator == "standalone":
		b.WriteString("[certificate.http]\n")
		set("listen", net.JoinHostPort(strings.Trim(l.params["http01_address"], `"`), cmp.Or(l.params["http01_port"], "80")))
	case authenticator == "webroot" && len(l.webroots) > 0:
		fmt.Fprintf(b, "[certificate.http]\nwebroot = [%s]\n", config.Quote(l.webroots...))
	default:
		return false
	}
	return true
}

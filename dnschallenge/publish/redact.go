package publish

import (
	"encoding/json"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/certloop/certloop/internal/bounded"
)

// redact takes secrets out of outside text.
func redact(s string, secrets ...string) string {
	for _, secret := range secrets {
		if secret == "" {
			continue
		}
		escaped, _ := json.Marshal(secret) // a string always can be
		for _, form := range []string{secret, string(escaped[1 : len(escaped)-1]), url.QueryEscape(secret), url.PathEscape(secret)} {
			s = strings.ReplaceAll(s, form, "[secret]")
		}
	}
	return s
}

var (
	// authorization finds credentials that a server or an SDK has echoed in the form of a header.
	authorization = regexp.MustCompile(`\b(Basic|Bearer) [A-Za-z0-9._~+/=-]{8,}`)

	secretName = regexp.MustCompile(`KEY|SECRET|TOKEN|PASS|AUTH|CREDENTIAL`)
	plainName  = regexp.MustCompile(`_(TTL|TIMEOUT|INTERVAL|RETRIES|REGION|MODE|METHOD|VERSION|PATH|FILE|DISABLED|SANDBOX|ZONE|ZONE_NAME|URL|ENDPOINT)$`)
)

// Shorter values would be found in any text.
const shortestSecret = 4

// secretsOf returns what must be kept out of a provider's messages, longest first: its configured variables,
// unless they are plainly harmless; inherited ones that are named like a secret; and the files that either name.
func secretsOf(p *Lego, environment []string) []string {
	var secrets []string
	for _, pair := range environment {
		name, value, _ := strings.Cut(pair, "=")
		if _, configured := p.Env[name]; !configured && !secretName.MatchString(name) {
			continue
		}
		if strings.HasSuffix(name, "_FILE") {
			if !filepath.IsAbs(value) {
				value = filepath.Join(p.Dir, value)
			}
			content, _ := bounded.ReadFile(value, 64<<10) // if it cannot be read, it cannot be echoed either
			value = strings.TrimSpace(string(content))
		} else if plainName.MatchString(name) && !strings.ContainsAny(value, "@?") {
			continue
		}
		if len(value) >= shortestSecret {
			secrets = append(secrets, value)
		}
		// A value can hold several secrets, as in "zone:token,zone:token" or a file of settings.
		for _, part := range strings.FieldsFunc(value, func(r rune) bool { return strings.ContainsRune(",:@?&=\"' \t\r\n", r) }) {
			if len(part) >= 2*shortestSecret && part != value {
				secrets = append(secrets, part)
			}
		}
	}
	slices.SortFunc(secrets, func(a, b string) int { return len(b) - len(a) })
	return secrets
}

package certbot

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/draft"
	"github.com/certloop/certloop/dnschallenge/publish"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
)

// DNSTable is what takes the place of one of certbot's DNS plugins.
type DNSTable struct {
	// Settings are the lines of [certificate.dns]. They hold secrets. lego's variables have keys such as env.AWS_REGION.
	Settings []draft.Setting
	// NeedsHelper says that the provider is in certloop-dns, which must be installed.
	NeedsHelper bool
	// Notes say what a person should know. They quote no secret.
	Notes []string
	// Lost are those of the notes that name something which was not carried over.
	Lost []string
}

// ErrNoDNSPlugin means that an authenticator is not one of certbot's DNS plugins.
var ErrNoDNSPlugin = errors.New("it is no DNS plugin")

// ConvertDNSPlugin translates a lineage's DNS plugin, given its section [renewalparams], and reads the
// credentials file that is named there. If the result could not renew, it fails and says why.
func ConvertDNSPlugin(params map[string]string) (DNSTable, error) {
	authenticator := withoutPackage(params["authenticator"])
	name, isDNS := strings.CutPrefix(authenticator, "dns-")
	convert, known := dnsPlugins()[name]
	switch {
	case !known && !isDNS:
		return DNSTable{}, ErrNoDNSPlugin
	case !known:
		return DNSTable{}, fmt.Errorf("certloop cannot translate the plugin %s: %s", text.Line(authenticator), noEquivalent(name))
	}
	c := &conversion{authenticator: authenticator, prefix: strings.ReplaceAll(authenticator, "-", "_") + "_", options: map[string]string{}}
	for key, value := range params {
		if option, own := strings.CutPrefix(withoutPackage(key), c.prefix); own && value != "" {
			c.options[option] = value
		}
	}
	convert(c)
	c.carryPropagation()
	if c.err != nil {
		return DNSTable{}, fmt.Errorf("its plugin %s: %w", authenticator, c.err)
	}
	for _, option := range slices.Sorted(maps.Keys(c.options)) {
		c.lose("the option --%s-%s was not carried over", authenticator, text.Line(strings.ReplaceAll(option, "_", "-")))
	}
	for _, key := range slices.Sorted(maps.Keys(c.credentials)) {
		c.lose("the setting %s in %s was not carried over", text.Line(key), c.file)
	}
	return c.table, nil
}

// withoutPackage drops the prefix that third-party plugins once had, as in "certbot-dns-netcup:dns-netcup".
func withoutPackage(name string) string { return name[strings.LastIndex(name, ":")+1:] }

// conversion takes each option and credential out as it uses it, so that what is left was not carried over.
type conversion struct {
	authenticator, prefix string
	options               map[string]string // of the command line, without the prefix
	file                  string
	credentials           map[string]string // nil until the file is read

	table DNSTable
	err   error
}

func (c *conversion) fail(format string, args ...any) {
	c.err = cmp.Or(c.err, fmt.Errorf(format, args...))
}

func (c *conversion) note(format string, args ...any) {
	c.table.Notes = append(c.table.Notes, fmt.Sprintf(format, args...))
}

func (c *conversion) lose(format string, args ...any) {
	c.note(format, args...)
	c.table.Lost = append(c.table.Lost, fmt.Sprintf(format, args...))
}

func (c *conversion) option(name string) string {
	value := c.options[name]
	delete(c.options, name)
	return value
}

func (c *conversion) readCredentials() {
	if c.credentials != nil {
		return
	}
	c.credentials = map[string]string{}
	// The plugin for Azure has both names for the option.
	c.file = cmp.Or(c.option("credentials"), c.option("config"))
	if c.file == "" {
		c.fail("the lineage names no credentials file")
		return
	}
	sections, err := pki.Load(c.file, parseINI)
	if err != nil {
		c.fail("%w", err)
	}
	for key, value := range sections[""] {
		if value != "" {
			c.credentials[withoutPackage(key)] = value
		}
	}
}

// optional takes a value from the credentials file.
func (c *conversion) optional(key string) string {
	c.readCredentials()
	value := c.credentials[c.prefix+key]
	delete(c.credentials, c.prefix+key)
	return value
}

func (c *conversion) required(key string) string {
	value := c.optional(key)
	if value == "" {
		c.fail("%s has no %s", c.file, c.prefix+key)
	}
	return value
}

// expect takes a value that lego has built in. Any other would send the credentials to the wrong place.
func (c *conversion) expect(key, usual string) {
	value := c.optional(key)
	if value != "" && strings.TrimRight(value, "/") != usual {
		c.fail("%s sets %s, but certloop can only use %s", c.file, c.prefix+key, usual)
	}
}

func (c *conversion) set(key, value string) {
	if value != "" {
		c.table.Settings = append(c.table.Settings, draft.Text(key, value))
	}
}

// variable sets one of lego's variables, which makes the provider lego's.
func (c *conversion) variable(name, value string) {
	c.table.NeedsHelper = true
	c.set("env."+name, value)
}

// carryPropagation keeps a wait that somebody found necessary.
func (c *conversion) carryPropagation() {
	const longest = 600 // what settle can be
	given := c.option("propagation_seconds")
	seconds, err := strconv.Atoi(given)
	switch {
	case given == "":
	case err != nil || seconds < 0:
		c.lose("the option --%s-propagation-seconds is no number, and was not carried over", c.authenticator)
	case seconds > longest:
		c.set("timeout", "15m")
		c.set("settle", "10m")
		c.note("certbot waited %d seconds for the DNS; certloop waits until the name servers have the token, and then %d seconds", seconds, longest)
	default:
		c.set("settle", fmt.Sprint(seconds, "s"))
	}
}

func convertRFC2136(c *conversion) {
	c.set("provider", "rfc2136")
	c.set("server", net.JoinHostPort(c.required("server"), cmp.Or(c.optional("port"), "53")))
	c.set("tsig_name", c.required("name"))
	c.set("tsig_secret", c.required("secret"))
	algorithm, err := config.TSIGAlgorithm(cmp.Or(c.optional("algorithm"), "hmac-md5"))
	if err != nil {
		c.fail("the algorithm of its TSIG key: %w; make a new key with tsig-keygen", err)
	}
	c.set("tsig_algorithm", algorithm)
	if strings.EqualFold(c.optional("sign_query"), "true") {
		c.lose("certloop signs only updates, not queries: if the server has views, set zone and wait_for")
	}
}

func convertCloudflare(c *conversion) {
	c.set("provider", "cloudflare")
	if token := c.optional("api_token"); token != "" {
		c.set("token", token)
		return
	}
	c.variable("CLOUDFLARE_EMAIL", c.required("email"))
	c.variable("CLOUDFLARE_API_KEY", c.required("api_key"))
}

func convertDigitalOcean(c *conversion) {
	c.set("provider", "digitalocean")
	c.set("token", c.required("token"))
}

// The plugin has one name for the tokens of two APIs. Those of the old DNS console have 32 characters.
func convertHetzner(c *conversion) {
	c.set("provider", "hetzner")
	token := c.required("api_token")
	if len(token) != 32 {
		c.set("token", token)
		return
	}
	c.variable("HETZNER_API_KEY", token)
	c.note("its token is for Hetzner's old DNS console: once the zone has moved to Hetzner Cloud, set token instead")
}

func convertPowerDNS(c *conversion) {
	c.set("provider", "pdns")
	url, key := strings.TrimSuffix(strings.TrimRight(c.required("api_url"), "/"), "/api/v1"), c.required("api_key")
	if _, err := config.URL(true)(url); err == nil {
		c.set("url", url)
		c.set("token", key)
		return
	}
	// Only lego's provider sends the key over plain HTTP to another host.
	c.variable("PDNS_API_URL", url)
	c.variable("PDNS_API_KEY", key)
}

func convertRoute53(c *conversion) {
	c.set("provider", "route53")
	c.variable("AWS_REGION", "us-east-1")
	c.note("the plugin keeps no credentials: certloop too finds them in ~/.aws or an instance's role, but AWS_* variables that certbot was started with must go into env_file")
}

func convertGoogle(c *conversion) {
	c.set("provider", "gcloud")
	file := c.option("credentials")
	c.variable("GCE_SERVICE_ACCOUNT_FILE", file)
	c.variable("GCE_PROJECT", c.option("project"))
	if file == "" {
		c.note("it names no key file: certloop too uses Google's default credentials, but GOOGLE_APPLICATION_CREDENTIALS must go into env_file if certbot was started with it")
		return
	}
	if _, err := pki.Load(file, func(data []byte) ([]byte, error) { return data, nil }); err != nil {
		c.fail("%w", err)
	}
	if !filepath.IsAbs(file) {
		c.fail("its key file %s has no absolute path", text.Line(file))
	}
	c.note("certloop reads the key in %s: keep that file", text.Line(file))
}

func convertAzure(c *conversion) {
	c.set("provider", "azuredns")
	identity := c.optional("msi_client_id")
	switch {
	case strings.EqualFold(c.optional("msi_system_assigned"), "true") || identity != "":
		c.variable("AZURE_AUTH_METHOD", "msi")
		c.variable("AZURE_CLIENT_ID", identity)
	case strings.EqualFold(c.optional("use_cli_credentials"), "true"):
		c.variable("AZURE_AUTH_METHOD", "cli")
	default:
		c.variable("AZURE_CLIENT_ID", c.required("sp_client_id"))
		certificate := c.optional("sp_certificate_path")
		c.variable("AZURE_CLIENT_CERTIFICATE_PATH", certificate)
		if certificate == "" {
			c.variable("AZURE_CLIENT_SECRET", c.required("sp_client_secret"))
		}
	}
	c.variable("AZURE_TENANT_ID", c.optional("tenant_id"))
	clouds := map[string]string{"": "", "azurepubliccloud": "", "azureusgovernmentcloud": "usgovernment", "azurechinacloud": "china"}
	cloud, known := clouds[strings.ToLower(c.optional("environment"))]
	if !known {
		c.fail("lego does not know the Azure cloud that %s names", c.file)
	}
	c.variable("AZURE_ENVIRONMENT", cloud)
	before := len(c.credentials)
	maps.DeleteFunc(c.credentials, func(key, _ string) bool { return strings.HasPrefix(key, c.prefix+"zone") })
	if len(c.credentials) < before {
		c.lose("the zones in %s were not carried over: lego looks for the zone in every subscription, for which the identity needs the role Reader", c.file)
	}
}

// The plugin dns-multi runs lego, and its file holds lego's own variables.
func convertMulti(c *conversion) {
	provider := c.required("provider")
	if c.err == nil && !slices.Contains(publish.LegoProviders(), provider) {
		c.fail("certloop-dns has no provider %q", text.Line(provider))
	}
	c.set("provider", provider)
	for _, name := range slices.Sorted(maps.Keys(c.credentials)) {
		if device.CheckVariable(name) == nil {
			c.variable(name, c.credentials[name])
			delete(c.credentials, name)
		}
	}
	if !c.table.NeedsHelper && !device.NeedsHelper(provider) {
		c.fail("%s has none of lego's variables", c.file)
	}
	c.table.NeedsHelper = true
}

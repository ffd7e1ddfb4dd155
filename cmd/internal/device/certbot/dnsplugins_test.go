package certbot

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/draft"
	"github.com/certloop/certloop/dnschallenge/publish"
	h "github.com/certloop/certloop/internal/harness"
)

// convert makes a credentials file of pairs such as "token=T", and converts a lineage that has it and the options.
func convert(t *testing.T, authenticator, credentials string, options ...string) (DNSTable, error) {
	t.Helper()
	prefix := strings.ReplaceAll(authenticator, "-", "_") + "_"
	params := map[string]string{"authenticator": authenticator}
	if credentials != "" {
		file := "# a comment\n"
		for pair := range strings.FieldsSeq(credentials) {
			if pair[0] >= 'a' {
				pair = prefix + pair
			}
			file += strings.Replace(pair, "=", " = ", 1) + "\n"
		}
		params[prefix+"credentials"] = h.Write(t, filepath.Join(t.TempDir(), "credentials.ini"), file)
	}
	for _, option := range options {
		key, value, _ := strings.Cut(option, "=")
		params[prefix+key] = value
	}
	return ConvertDNSPlugin(params)
}

// load reads the table as part of a configuration.
func load(t *testing.T, table DNSTable) *publish.DNS {
	t.Helper()
	const start = "state_dir = 'state'\n[[ca]]\ndirectory = 'https://ca.test/'\n[[certificate]]\nname = 'a'\ndomains = ['a.test']\n"
	section := draft.Section{Header: "[certificate.dns]", Settings: table.Settings}
	c, err := device.Parse(filepath.Join(t.TempDir(), "certloop.toml"), []byte(start+section.String()))
	h.Check(t, err)
	dns, ok := c.Agent.Certificates[0].Publisher.(*publish.DNS)
	h.Equal(t, "it publishes by DNS", ok, true)
	_, lego := dns.Provider.(*publish.Lego)
	h.Equal(t, "it needs certloop-dns", table.NeedsHelper, lego)
	return dns
}

type pluginCase struct {
	plugin, credentials string
	options             []string
	want                string // the settings, sorted
	note                string
}

func pluginCases() []pluginCase {
	old := strings.Repeat("k", 32)
	return []pluginCase{
		{plugin: "dns-cloudflare", credentials: "api_token=T", want: "provider=cloudflare token=T"},
		{plugin: "dns-cloudflare", credentials: "email=a@b.test api_key=K", want: "env.CLOUDFLARE_API_KEY=K env.CLOUDFLARE_EMAIL=a@b.test provider=cloudflare"},
		{plugin: "certbot-dns-netcup:dns-netcup", credentials: "customer_id=1 api_key=K api_password=P", want: "env.NETCUP_API_KEY=K env.NETCUP_API_PASSWORD=P env.NETCUP_CUSTOMER_NUMBER=1 provider=netcup"},
		{plugin: "dns-digitalocean", credentials: "token=T", options: []string{"propagation_seconds=45"}, want: "provider=digitalocean settle=45s token=T"},
		{plugin: "dns-digitalocean", credentials: "token=T", options: []string{"ttl=30"}, want: "provider=digitalocean token=T", note: "--dns-digitalocean-ttl was not carried over"},
		{plugin: "dns-dnsimple", credentials: "token=T colour=HIDDEN", want: "env.DNSIMPLE_OAUTH_TOKEN=T provider=dnsimple", note: "the setting dns_dnsimple_colour in "},
		{plugin: "dns-dnsmadeeasy", credentials: "api_key=K secret_key=S", want: "env.DNSMADEEASY_API_KEY=K env.DNSMADEEASY_API_SECRET=S provider=dnsmadeeasy"},
		{plugin: "dns-google", options: []string{"project=p"}, want: "env.GCE_PROJECT=p provider=gcloud", note: "default credentials"},
		{plugin: "dns-linode", credentials: "key=K version=4", options: []string{"propagation_seconds=1200"}, want: "env.LINODE_TOKEN=K provider=linode settle=10m timeout=15m", note: "waited 1200 seconds"},
		{plugin: "dns-luadns", credentials: "email=E token=T", want: "env.LUADNS_API_TOKEN=T env.LUADNS_API_USERNAME=E provider=luadns"},
		{plugin: "dns-nsone", credentials: "api_key=K", want: "env.NS1_API_KEY=K provider=ns1"},
		{plugin: "dns-ovh", credentials: "endpoint=ovh-eu application_key=K application_secret=S consumer_key=C", want: "env.OVH_APPLICATION_KEY=K env.OVH_APPLICATION_SECRET=S env.OVH_CONSUMER_KEY=C env.OVH_ENDPOINT=ovh-eu provider=ovh"},
		{plugin: "dns-rfc2136", credentials: "server=2001:db8::1 name=key. secret=c2VjcmV0 algorithm=HMAC-SHA512 sign_query=true", want: "provider=rfc2136 server=[2001:db8::1]:53 tsig_algorithm=hmac-sha512 tsig_name=key. tsig_secret=c2VjcmV0", note: "signs only updates"},
		{plugin: "dns-route53", want: "env.AWS_REGION=us-east-1 provider=route53", note: "keeps no credentials"},
		{plugin: "dns-sakuracloud", credentials: "api_token=T api_secret=S", want: "env.SAKURACLOUD_ACCESS_TOKEN=T env.SAKURACLOUD_ACCESS_TOKEN_SECRET=S provider=sakuracloud"},
		{plugin: "dns-azure", credentials: "sp_client_id=I sp_client_secret=S tenant_id=T zone1=a.test:/x", want: "env.AZURE_CLIENT_ID=I env.AZURE_CLIENT_SECRET=S env.AZURE_TENANT_ID=T provider=azuredns", note: "the zones in "},
		{plugin: "dns-azure", credentials: "msi_system_assigned=true environment=AzureChinaCloud", want: "env.AZURE_AUTH_METHOD=msi env.AZURE_ENVIRONMENT=china provider=azuredns"},
		{plugin: "dns-cloudns", credentials: "sub_auth_id=1 auth_password=P", want: "env.CLOUDNS_AUTH_PASSWORD=P env.CLOUDNS_SUB_AUTH_ID=1 provider=cloudns"},
		{plugin: "dns-desec", credentials: "token=T endpoint=https://desec.io/api/v1/", want: "env.DESEC_TOKEN=T provider=desec"},
		{plugin: "dns-duckdns", options: []string{"token=T"}, want: "env.DUCKDNS_TOKEN=T provider=duckdns"},
		{plugin: "dns-gandi", credentials: "token=T sharing_id=S", want: "env.GANDIV5_PERSONAL_ACCESS_TOKEN=T provider=gandiv5", note: "dns_gandi_sharing_id"},
		{plugin: "dns-hetzner", credentials: "api_token=" + old, want: "env.HETZNER_API_KEY=" + old + " provider=hetzner", note: "old DNS console"},
		{plugin: "dns-hetzner", credentials: "api_token=" + old + old, want: "provider=hetzner token=" + old + old},
		{plugin: "dns-ionos", credentials: "prefix=P secret=S", want: "env.IONOS_API_KEY=P.S provider=ionos"},
		{plugin: "dns-joker", credentials: "username=U password=P", want: "env.JOKER_API_MODE=SVC env.JOKER_PASSWORD=P env.JOKER_USERNAME=U provider=joker"},
		{plugin: "dns-multi", credentials: "provider=dreamhost DREAMHOST_API_KEY=K", want: "env.DREAMHOST_API_KEY=K provider=dreamhost"},
		{plugin: "dns-porkbun", credentials: "key=K secret=S", want: "env.PORKBUN_API_KEY=K env.PORKBUN_SECRET_API_KEY=S provider=porkbun"},
		{plugin: "dns-powerdns", credentials: "api_url=https://dns.test/api/v1 api_key=K", want: "provider=pdns token=K url=https://dns.test"},
		{plugin: "dns-powerdns", credentials: "api_url=http://dns.test:8081 api_key=K", want: "env.PDNS_API_KEY=K env.PDNS_API_URL=http://dns.test:8081 provider=pdns"},
	}
}

func TestDNSPluginsAreCarriedOver(t *testing.T) {
	for _, c := range pluginCases() {
		table, err := convert(t, c.plugin, c.credentials, c.options...)
		h.Check(t, err)
		var settings []string
		for _, s := range table.Settings {
			settings = append(settings, s.Key+"="+s.Values[0])
		}
		slices.Sort(settings)
		h.Equal(t, c.plugin, strings.Join(settings, " "), c.want)
		notes := strings.Join(table.Notes, "\n")
		h.Contains(t, notes, c.note)
		h.Equal(t, c.plugin+" has notes: "+notes, notes != "", c.note != "")
		h.Equal(t, "a value in the notes", strings.Contains(notes, "HIDDEN"), false)
		load(t, table)
	}
}

func TestGoogleKeyFileIsNamed(t *testing.T) {
	key := h.Write(t, filepath.Join(t.TempDir(), "key.json"), `{"type": "service_account"}`)
	table, err := convert(t, "dns-google", "", "credentials="+key)
	h.Check(t, err)
	h.Contains(t, fmt.Sprint(load(t, table).Provider), "GCE_SERVICE_ACCOUNT_FILE:"+key)
}

func TestDNSPluginsThatCouldNotRenewSayWhy(t *testing.T) {
	for _, c := range []pluginCase{
		{plugin: "dns-gehirn", credentials: "api_token=T", want: "no provider for Gehirn"},
		{plugin: "dns-unheard-of", want: "certloop-dns list"},
		{plugin: "dns-ovh", want: "names no credentials file"},
		{plugin: "dns-ovh", options: []string{"credentials=/no/such/file"}, want: "/no/such/file"},
		{plugin: "dns-google", options: []string{"credentials=/no/such/file"}, want: "/no/such/file"},
		{plugin: "dns-luadns", credentials: "email=E", want: "has no dns_luadns_token"},
		{plugin: "dns-linode", credentials: "key=K version=3", want: "dns_linode_version"},
		{plugin: "dns-desec", credentials: "token=T endpoint=https://own.test/", want: "can only use https://desec.io"},
		{plugin: "dns-rfc2136", credentials: "server=192.0.2.1 name=k secret=c2VjcmV0", want: `"hmac-md5"`},
		{plugin: "dns-multi", credentials: "provider=nosuch A=B", want: `no provider "nosuch"`},
	} {
		_, err := convert(t, c.plugin, c.credentials, c.options...)
		h.Fails(t, err, c.plugin, c.want)
	}
	_, err := convert(t, "webroot", "")
	h.Equal(t, "webroot is no DNS plugin", errors.Is(err, ErrNoDNSPlugin), true)
}

// A misspelt variable would be ignored by lego, so each is looked up in lego's own help.
func TestLegoKnowsEveryVariable(t *testing.T) {
	helper := h.Need(t, "certloop-dns")
	cases := pluginCases()
	for name, plugin := range legoPlugins() {
		keys := slices.Concat(slices.Collect(maps.Keys(plugin.required)), slices.Collect(maps.Keys(plugin.optional)))
		cases = append(cases, pluginCase{plugin: "dns-" + name, credentials: strings.Join(keys, "=x ") + "=x"})
	}
	pages := map[string]string{}
	for _, c := range cases {
		table, err := convert(t, c.plugin, c.credentials, c.options...)
		h.Check(t, err)
		lego, ok := load(t, table).Provider.(*publish.Lego)
		if !ok {
			continue
		}
		if pages[lego.Name] == "" {
			pages[lego.Name] = h.Start(t, helper, "help", lego.Name).Expect(0).Output()
		}
		for name := range lego.Env {
			// lego still reads the key of Hetzner's old API, but no longer lists it.
			listed := name == "HETZNER_API_KEY" || regexp.MustCompile(`\b`+name+`\b`).MatchString(pages[lego.Name])
			h.Equal(t, c.plugin+": lego has "+name, listed, true)
		}
	}
}

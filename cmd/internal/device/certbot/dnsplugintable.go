package certbot

import (
	"maps"
	"slices"
)

// variables maps the keys of a credentials file, without the plugin's prefix, to lego's variables.
type variables map[string]string

// legoPlugin is a plugin whose credentials only need other names.
type legoPlugin struct {
	provider           string
	required, optional variables
	fixed              map[string]string // keys that must have this value, if they are set
}

func (p legoPlugin) convert(c *conversion) {
	c.set("provider", p.provider)
	for _, key := range slices.Sorted(maps.Keys(p.required)) {
		c.variable(p.required[key], c.required(key))
	}
	for _, key := range slices.Sorted(maps.Keys(p.optional)) {
		c.variable(p.optional[key], c.optional(key))
	}
	for key, usual := range p.fixed {
		c.expect(key, usual)
	}
}

// dnsPlugins is keyed by the authenticator's name without "dns-".
func dnsPlugins() map[string]func(*conversion) {
	plugins := map[string]func(*conversion){
		"azure":         convertAzure,
		"cloudflare":    convertCloudflare,
		"cloudns":       convertClouDNS,
		"digitalocean":  convertDigitalOcean,
		"duckdns":       convertDuckDNS,
		"gandi":         convertGandi,
		"google":        convertGoogle,
		"hetzner":       convertHetzner,
		"hetzner-cloud": convertHetzner,
		"ionos":         convertIONOS,
		"joker":         convertJoker,
		"multi":         convertMulti,
		"porkbun":       convertPorkbun,
		"powerdns":      convertPowerDNS,
		"rfc2136":       convertRFC2136,
		"route53":       convertRoute53,
	}
	for name, plugin := range legoPlugins() {
		plugins[name] = plugin.convert
	}
	return plugins
}

func legoPlugins() map[string]legoPlugin {
	simple := func(provider string, required variables) legoPlugin {
		return legoPlugin{provider: provider, required: required}
	}
	return map[string]legoPlugin{
		// certbot's own
		"dnsimple":    simple("dnsimple", variables{"token": "DNSIMPLE_OAUTH_TOKEN"}),
		"dnsmadeeasy": simple("dnsmadeeasy", variables{"api_key": "DNSMADEEASY_API_KEY", "secret_key": "DNSMADEEASY_API_SECRET"}),
		"linode":      {provider: "linode", required: variables{"key": "LINODE_TOKEN"}, fixed: map[string]string{"version": "4"}},
		"luadns":      simple("luadns", variables{"email": "LUADNS_API_USERNAME", "token": "LUADNS_API_TOKEN"}),
		"nsone":       simple("ns1", variables{"api_key": "NS1_API_KEY"}),
		"ovh": simple("ovh", variables{
			"endpoint": "OVH_ENDPOINT", "application_key": "OVH_APPLICATION_KEY",
			"application_secret": "OVH_APPLICATION_SECRET", "consumer_key": "OVH_CONSUMER_KEY",
		}),
		"sakuracloud": simple("sakuracloud", variables{"api_token": "SAKURACLOUD_ACCESS_TOKEN", "api_secret": "SAKURACLOUD_ACCESS_TOKEN_SECRET"}),

		// by others
		"aliyun": simple("alidns", variables{"access_key": "ALICLOUD_ACCESS_KEY", "access_key_secret": "ALICLOUD_SECRET_KEY"}),
		"bunny":  simple("bunny", variables{"api_key": "BUNNY_API_KEY"}),
		"constellix": {
			provider: "constellix",
			required: variables{"apikey": "CONSTELLIX_API_KEY", "secretkey": "CONSTELLIX_SECRET_KEY"},
			fixed:    map[string]string{"endpoint": "https://api.dns.constellix.com/v1"},
		},
		"corenetworks": simple("corenetworks", variables{"username": "CORENETWORKS_LOGIN", "password": "CORENETWORKS_PASSWORD"}),
		"desec":        {provider: "desec", required: variables{"token": "DESEC_TOKEN"}, fixed: map[string]string{"endpoint": "https://desec.io/api/v1"}},
		"directadmin":  simple("directadmin", variables{"url": "DIRECTADMIN_API_URL", "username": "DIRECTADMIN_USERNAME", "password": "DIRECTADMIN_PASSWORD"}),
		"dnspod":       simple("dnspod", variables{"api_token": "DNSPOD_API_KEY"}),
		"do":           simple("dode", variables{"api_token": "DODE_TOKEN"}),
		"domeneshop":   simple("domeneshop", variables{"client_token": "DOMENESHOP_API_TOKEN", "client_secret": "DOMENESHOP_API_SECRET"}),
		"dynu":         simple("dynu", variables{"auth_token": "DYNU_API_KEY"}),
		"easydns": {
			provider: "easydns",
			required: variables{"usertoken": "EASYDNS_TOKEN", "userkey": "EASYDNS_KEY"},
			optional: variables{"endpoint": "EASYDNS_ENDPOINT"},
		},
		"godaddy":    simple("godaddy", variables{"key": "GODADDY_API_KEY", "secret": "GODADDY_API_SECRET"}),
		"infomaniak": simple("infomaniak", variables{"token": "INFOMANIAK_ACCESS_TOKEN"}),
		"inwx": {
			provider: "inwx",
			required: variables{"username": "INWX_USERNAME", "password": "INWX_PASSWORD"},
			optional: variables{"shared_secret": "INWX_SHARED_SECRET"},
			fixed:    map[string]string{"url": "https://api.domrobot.com/xmlrpc"},
		},
		"loopia":    simple("loopia", variables{"user": "LOOPIA_API_USER", "password": "LOOPIA_API_PASSWORD"}),
		"namecheap": simple("namecheap", variables{"username": "NAMECHEAP_API_USER", "api_key": "NAMECHEAP_API_KEY"}),
		"netcup":    simple("netcup", variables{"customer_id": "NETCUP_CUSTOMER_NUMBER", "api_key": "NETCUP_API_KEY", "api_password": "NETCUP_API_PASSWORD"}),
		"njalla":    simple("njalla", variables{"token": "NJALLA_TOKEN"}),
		"plesk":     simple("plesk", variables{"api_url": "PLESK_SERVER_BASE_URL", "username": "PLESK_USERNAME", "password": "PLESK_PASSWORD"}),
		"vultr":     simple("vultr", variables{"key": "VULTR_API_KEY"}),
	}
}

// noEquivalent says what a person can do about a plugin that is not in the table.
func noEquivalent(name string) string {
	switch name {
	case "gehirn":
		return `lego has no provider for Gehirn; use provider = "command", or delegate the challenge by CNAME`
	case "cloudxns", "google-domains":
		return "that service has closed"
	case "acmedns":
		return `set provider = "acme-dns", with the account from its registration file`
	}
	return "look for its DNS host in certloop-dns list, and write [certificate.dns] by hand"
}

func convertClouDNS(c *conversion) {
	c.set("provider", "cloudns")
	if id := c.optional("sub_auth_id"); id != "" {
		c.variable("CLOUDNS_SUB_AUTH_ID", id)
	} else {
		c.variable("CLOUDNS_AUTH_ID", c.required("auth_id"))
	}
	c.variable("CLOUDNS_AUTH_PASSWORD", c.required("auth_password"))
}

// optionOrCredential is for plugins that also take their secrets on the command line.
func (c *conversion) optionOrCredential(key string) string {
	if value := c.option(key); value != "" {
		return value
	}
	return c.required(key)
}

func convertDuckDNS(c *conversion) {
	c.set("provider", "duckdns")
	c.variable("DUCKDNS_TOKEN", c.optionOrCredential("token"))
}

func convertPorkbun(c *conversion) {
	c.set("provider", "porkbun")
	c.variable("PORKBUN_API_KEY", c.optionOrCredential("key"))
	c.variable("PORKBUN_SECRET_API_KEY", c.optionOrCredential("secret"))
}

func convertGandi(c *conversion) {
	c.set("provider", "gandiv5")
	if key := c.optional("api_key"); key != "" {
		c.variable("GANDIV5_API_KEY", key)
		c.variable("GANDIV5_PERSONAL_ACCESS_TOKEN", c.optional("token"))
		return
	}
	c.variable("GANDIV5_PERSONAL_ACCESS_TOKEN", c.required("token"))
}

func convertIONOS(c *conversion) {
	c.set("provider", "ionos")
	c.variable("IONOS_API_KEY", c.required("prefix")+"."+c.required("secret"))
	c.expect("endpoint", "https://api.hosting.ionos.com")
}

func convertJoker(c *conversion) {
	c.set("provider", "joker")
	c.variable("JOKER_API_MODE", "SVC")
	c.variable("JOKER_USERNAME", c.required("username"))
	c.variable("JOKER_PASSWORD", c.required("password"))
}

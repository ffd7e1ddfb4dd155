package setup

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/draft"
)

// dnsProvider says what init must be told about a provider.
type dnsProvider struct {
	needs  []string // keys without a default
	secret string   // the key of its secret, if it has one
}

// variablesKey is the secret of a provider in certloop-dns: a file of lego's variables.
const variablesKey = "env"

func describeProvider(name string) dnsProvider {
	switch name {
	case "rfc2136":
		return dnsProvider{needs: []string{"server", "tsig_name"}, secret: "tsig_secret"}
	case "acme-dns":
		return dnsProvider{needs: []string{"url", "username", "fulldomain"}, secret: "password"}
	case "command":
		return dnsProvider{needs: []string{"command"}}
	case "httpreq":
		return dnsProvider{needs: []string{"url"}, secret: "password"}
	case "pdns":
		return dnsProvider{needs: []string{"url"}, secret: "token"}
	}
	if device.NeedsHelper(strings.ToLower(name)) {
		return dnsProvider{secret: variablesKey}
	}
	return dnsProvider{secret: "token"}
}

var optionKey = regexp.MustCompile(`^[a-z][a-z0-9_]*$`)

// dnsSettings returns the keys of [certificate.dns]. Whether the provider knows them is left to the configuration's reader.
func (f *Flags) dnsSettings() ([]draft.Setting, error) {
	secret := describeProvider(f.DNS).secret
	settings := []draft.Setting{draft.Text("provider", f.DNS)}
	for _, option := range f.DNSOptions {
		setting, err := dnsOption(option, secret)
		if err != nil {
			return nil, config.Errorf("--dns-option: %s", err)
		}
		if slices.ContainsFunc(settings, func(s draft.Setting) bool { return s.Key == setting.Key }) {
			return nil, config.Errorf("--dns-option: %s is given twice", setting.Key)
		}
		settings = append(settings, setting)
	}
	if f.DNSSecretFile == "" {
		return settings, nil
	}
	if secret == "" {
		return nil, config.Errorf("--dns-secret-file: the provider %s takes no secret", f.DNS)
	}
	return append(settings, draft.Text(secret+"_file", f.DNSSecretFile)), nil
}

// missingDNSFlags names the flags that the provider needs and has not got.
func (f *Flags) missingDNSFlags() (flags []string) {
	provider := describeProvider(f.DNS)
	for _, key := range provider.needs {
		isGiven := slices.ContainsFunc(f.DNSOptions, func(option string) bool {
			given, _, _ := strings.Cut(option, "=")
			return strings.TrimSpace(given) == key
		})
		if !isGiven {
			flags = append(flags, "--dns-option "+key+"=VALUE")
		}
	}
	// httpreq may do without a password, and a provider of certloop-dns without variables.
	if f.DNSSecretFile == "" && !slices.Contains([]string{"", variablesKey}, provider.secret) && f.DNS != "httpreq" {
		flags = append(flags, "--dns-secret-file FILE, with its "+provider.secret+" in that file")
	}
	return flags
}

// dnsOption reads KEY=VALUE. Its errors never quote the value, which may be a secret.
func dnsOption(option, secret string) (s draft.Setting, err error) {
	key, value, _ := strings.Cut(option, "=")
	key, value = strings.TrimSpace(key), strings.TrimSpace(value)
	switch {
	case !optionKey.MatchString(key) || value == "":
		return s, errors.New("expected KEY=VALUE, with a key of [certificate.dns]; credentials go in --dns-secret-file")
	case strings.TrimSuffix(key, "_file") == secret:
		return s, fmt.Errorf("%s is a secret, and every user can see arguments: put it in a file, and give --dns-secret-file FILE", secret)
	case value == "true" || value == "false":
		return draft.Bool(key, value == "true"), nil
	case key == "wait_for":
		return draft.List(key, splitList(value)...), nil
	case key == "trust":
		value, err = filepath.Abs(value)
		return draft.Text(key, value), err
	case key == "command":
		words := strings.Fields(value)
		if strings.Contains(words[0], "/") {
			words[0], err = filepath.Abs(words[0])
		}
		return draft.List(key, words...), err
	}
	return draft.Text(key, value), nil
}

// splitList splits at commas and spaces.
func splitList(s string) []string { return strings.Fields(strings.ReplaceAll(s, ",", " ")) }

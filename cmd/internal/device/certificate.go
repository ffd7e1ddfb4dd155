package device

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/state"
)

func (c *Config) readCertificate(t *config.Table) agent.Certificate {
	t.Require("name", `name = "mail"`)
	cert := agent.Certificate{
		Name:             config.Value(t, "name", certificateName),
		Domains:          config.NonEmptyList(t, "domains", `domains = ["mail.example.org"]`, Domain),
		KeyType:          config.Value(t, "key_type", keyType),
		Profile:          config.Value(t, "profile", config.Text),
		PreferredChain:   config.Value(t, "preferred_chain", config.Text),
		MustStaple:       t.Bool("must_staple"),
		CommonName:       config.Value(t, "common_name", commonName),
		CAs:              config.List(t, "ca", c.configuredCA),
		Manual:           !t.Bool("auto_renew") && t.Has("auto_renew"),
		BeforeValidation: t.Program("before_validation"),
		AfterValidation:  t.Program("after_validation"),
		Undecided:        config.List(t, "undecided", config.Text),
	}
	if len(cert.Domains) > acme.MaxDomains {
		t.Fail("domains", "expected at most %d, got %d", acme.MaxDomains, len(cert.Domains))
	}
	if policy := config.Value(t, "key_policy", config.OneOf("new", "reuse", "ahead")); policy != "new" {
		cert.KeyPolicy = acme.KeyPolicy(policy)
	}
	cert.DANE = c.readDANE(t.Table("dane"), cert.Domains)
	if cert.DANE != nil && cert.KeyPolicy == acme.NewKey {
		if t.Has("key_policy") && !t.Failed() {
			t.Fail("key_policy", `with [certificate.dane], expected "ahead" or "reuse": a key must be known before it goes live`)
		}
		cert.KeyPolicy = acme.KeyAhead
	}
	c.readChallenges(t, &cert)
	// The certificate's own reload and outputs are a target without a name.
	if own := c.readTarget(t, agent.Target{}); len(own.Outputs)+len(own.Reload.Args) > 0 || own.Verify.Address != "" {
		cert.Deploy = append(cert.Deploy, own)
	}
	for n, section := range t.Tables("deploy") {
		target := c.readDeploy(section, cert.Name)
		if target.Name == "" || slices.ContainsFunc(cert.Deploy, func(other agent.Target) bool { return other.Name == target.Name }) {
			target.Name = fmt.Sprintf("%s-%d", cmp.Or(target.Name, "deploy"), n+1)
		}
		cert.Deploy = append(cert.Deploy, target)
	}
	return cert
}

// configuredCA accepts the name or the directory URL of a [[ca]], and returns the URL.
func (c *Config) configuredCA(s string) (string, error) {
	if ca, ok := c.FindCA(s); ok {
		return ca.Directory, nil
	}
	return "", fmt.Errorf("%q: expected the name or the directory of a [[ca]]", s)
}

// FindCA returns the configured CA that has this name, this directory URL, or the directory of this public CA.
func (c *Config) FindCA(name string) (acme.CA, bool) {
	name = strings.TrimSpace(name)
	known, _ := KnownCA(name)
	for _, matches := range []func(acme.CA) bool{
		func(ca acme.CA) bool { return ca.Name != "" && strings.EqualFold(ca.Name, name) },
		func(ca acme.CA) bool { return ca.Directory == cmp.Or(known, name) },
	} {
		if at := slices.IndexFunc(c.Agent.CAs, matches); at >= 0 {
			return c.Agent.CAs[at], true
		}
	}
	return acme.CA{}, false
}

func commonName(s string) (string, error) {
	name, err := config.Text(s)
	if err == nil && len(name) > 64 {
		err = errors.New("expected at most 64 characters")
	}
	return name, err
}

func certificateName(s string) (string, error) {
	if err := state.CheckName(s); err != nil {
		return "", fmt.Errorf("%q: %w", s, err)
	}
	return s, nil
}

func keyType(s string) (acme.KeyType, error) {
	t := acme.KeyType(strings.ToLower(strings.TrimSpace(s)))
	if err := t.Check(); err != nil {
		return "", fmt.Errorf("%q: %w", s, err)
	}
	return t, nil
}

// Domain accepts an IP address, or a name for a certificate, which may end in {installation}, and normalizes it.
func Domain(s string) (string, error) {
	const sample = "id.zone"
	prefix, own := strings.CutSuffix(strings.TrimSuffix(strings.ToLower(strings.TrimSpace(s)), "."), agent.InstallationName)
	name := s
	if own {
		name = prefix + sample
	}
	if strings.ContainsAny(name, "{}") || own && prefix != "" && !strings.HasSuffix(prefix, ".") {
		return "", fmt.Errorf(`%q: expected %s as the whole name or its end, as in "www.%[2]s"`, s, agent.InstallationName)
	}
	name, err := dnsname.Identifier(name)
	if errors.Is(err, dnsname.ErrNotOneAddress) {
		return "", fmt.Errorf("%q: expected a domain name or an IP address, but %w", s, err)
	}
	if err != nil {
		return "", fmt.Errorf("%q: expected a domain name, but %w", s, err)
	}
	if own {
		name = strings.TrimSuffix(name, sample) + agent.InstallationName
	}
	return name, nil
}

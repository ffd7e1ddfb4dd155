// Package device reads the configuration of the certloop binary. docs/configuration.md lists the keys.
package device

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/internal/config"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/state"
)

// Config is a device's configuration.
type Config struct {
	Agent agent.Options
	Log   config.Log
}

// Load reads and checks the file at path. It writes nothing.
func Load(path string) (*Config, error) {
	c := new(Config)
	if err := config.Read(path, c.read); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Config) read(t *config.Table) {
	o := &c.Agent
	t.Require("state_dir", `state_dir = "/var/lib/certloop"`)
	o.StateDir, c.Log = t.Path("state_dir"), t.Log()

	t.Require("ca", "a section [[ca]]")
	for _, section := range t.Tables("ca") {
		ca := ReadCA(section)
		if ca.Directory != "" && slices.ContainsFunc(o.CAs, func(other acme.CA) bool { return other.Directory == ca.Directory }) {
			section.Fail("directory", "expected each CA once")
		}
		o.CAs = append(o.CAs, ca)
	}

	t.Require("token_service", "a section [token_service]")
	if section := t.Table("token_service"); section != nil {
		o.TokenService = readTokenService(section, o.StateDir)
	}

	t.Require("certificate", "a section [[certificate]]")
	names := map[string]bool{}
	for _, section := range t.Tables("certificate") {
		cert := readCertificate(section)
		if name := strings.ToLower(cert.Name); name != "" && names[name] {
			section.Fail("name", "%q: expected a name that no other certificate has", cert.Name)
		}
		names[strings.ToLower(cert.Name)] = true
		o.Certificates = append(o.Certificates, cert)
	}
}

// ReadCA reads the keys that describe a CA.
func ReadCA(t *config.Table) acme.CA {
	t.Require("directory", `directory = "https://ca.example.net/directory"`)
	ca := acme.CA{
		Directory:   config.Value(t, "directory", config.URL(false)),
		Email:       config.Value(t, "email", config.Email),
		AcceptTerms: t.Bool("accept_terms"),
		Roots:       t.Roots("trust"),
		EABKeyID:    config.Value(t, "eab_key_id", config.Text),
		EABKey:      config.Secret(t, "eab_key", config.Base64),
	}
	if t.Has("eab_key_id") != (t.Has("eab_key") || t.Has("eab_key_file")) {
		t.Fail("eab_key_id", "expected eab_key_id and eab_key together")
	}
	return ca
}

func readTokenService(t *config.Table, stateDir string) agent.TokenService {
	t.Require("url", `url = "https://tokens.example.net"`)
	s := agent.TokenService{URL: config.Value(t, "url", config.URL(true)), Roots: t.Roots("trust")}
	s.Addresses, s.Interfaces = config.List(t, "addresses", config.IP), config.List(t, "interfaces", config.Text)
	if strings.Contains(s.URL, "?") {
		t.Fail("url", "expected a URL without a ?query")
	}
	// The code is used once, so its file may be deleted afterwards.
	if path := t.Path("enroll_code_file"); path != "" && !t.Has("enroll_code") {
		if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) && enrolled(stateDir) {
			return s
		}
	}
	s.EnrollCode = config.Secret(t, "enroll_code", config.Text)
	return s
}

// enrolled leaves a damaged state directory for the agent to report.
func enrolled(stateDir string) bool {
	dir, err := state.Inspect(stateDir)
	if err != nil {
		return true
	}
	i, err := dir.Installation()
	return err != nil || i.Name != ""
}

func readCertificate(t *config.Table) agent.Certificate {
	t.Require("name", `name = "mail"`)
	c := agent.Certificate{
		Name:           config.Value(t, "name", certificateName),
		Domains:        config.NonEmptyList(t, "domains", `domains = ["mail.example.org"]`, Domain),
		KeyType:        config.Value(t, "key_type", keyType),
		Profile:        config.Value(t, "profile", config.Text),
		PreferredChain: config.Value(t, "preferred_chain", config.Text),
		Reload:         agent.Command{Args: t.Command("reload"), Dir: t.Dir(), Timeout: t.Duration("reload_timeout", time.Second, time.Hour)},
	}
	if len(c.Domains) > acme.MaxDomains {
		t.Fail("domains", "expected at most %d, got %d", acme.MaxDomains, len(c.Domains))
	}
	return c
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

// Domain accepts a name for a certificate, which may end in {installation}, and normalizes it.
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
	name, err := dnsname.Certifiable(name)
	if err != nil {
		return "", fmt.Errorf("%q: expected a domain name, but %w", s, err)
	}
	if own {
		name = strings.TrimSuffix(name, sample) + agent.InstallationName
	}
	return name, nil
}

// Package device reads the configuration of the certloop binary. docs/configuration.md lists the keys.
package device

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device/notify"
	"github.com/certloop/certloop/cmd/internal/device/sandbox"
	"github.com/certloop/certloop/dnschallenge/publish"
	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/state"
)

// Config is a device's configuration.
type Config struct {
	Agent     agent.Options
	Log       config.Log
	Responder string // addresses to listen on, or empty
	Metrics   string
	Resolver  dnsclient.Resolver

	Path        string   // of the file
	SecretFiles []string // that it names
	Digest      string   // changes with any setting, but not with comments

	notifyCommand hook.Command
	listeners     map[string]*publish.Listener // by address, so that certificates share them
	outputs       map[string]bool              // paths that something writes
}

// Load reads and checks the file at path. It writes nothing.
func Load(path string) (*Config, error) {
	c := newConfig(path)
	return c, config.Read(path, c.read)
}

// Parse is Load for content that is not at path yet.
func Parse(path string, data []byte) (*Config, error) {
	c := newConfig(path)
	return c, config.Parse(path, data, c.read)
}

func newConfig(path string) *Config {
	return &Config{Path: path, listeners: map[string]*publish.Listener{}, outputs: map[string]bool{}}
}

// Idle reports whether the configuration asks for nothing to be done.
func (c *Config) Idle() bool {
	o := c.Agent
	return len(o.Certificates)+len(o.Bundles)+len(o.StapleSources.Files)+len(o.StapleSources.Watch) == 0 && c.Responder == ""
}

func (c *Config) read(t *config.Table) {
	o := &c.Agent
	t.Require("state_dir", `state_dir = "/var/lib/certloop"`)
	o.StateDir, c.Log, c.Metrics = t.Path("state_dir"), t.Log(), t.Metrics()
	c.Resolver.Address = config.Value(t, "resolver", config.DNSServer)
	c.Resolver.Port = strconv.Itoa(t.Int("dns_port", 53, 1, 65535))
	for _, section := range t.Tables("ca") {
		ca := ReadCA(section)
		if ca.Directory != "" && slices.ContainsFunc(o.CAs, func(other acme.CA) bool { return other.Directory == ca.Directory }) {
			section.Fail("directory", "expected each CA once")
		}
		ca.Name, ca.NamedOnly = config.Value(section, "name", certificateName), section.Bool("named_only")
		if ca.Name != "" && slices.ContainsFunc(o.CAs, func(other acme.CA) bool { return strings.EqualFold(other.Name, ca.Name) }) {
			section.Fail("name", "%q: expected a name that no other CA has", ca.Name)
		}
		o.CAs = append(o.CAs, ca)
	}
	c.readRehearsal(t.Table("rehearsal"))
	if section := t.Table("token_service"); section != nil {
		o.TokenService = readTokenService(section, o.StateDir)
	}
	if section := t.Table("staple"); section != nil {
		c.readStaple(section)
	}
	if section := t.Table("crl"); section != nil {
		c.readCRL(section)
	}
	if section := t.Table("notify"); section != nil {
		c.readNotify(section)
	}
	c.Digest = t.TextDigest()
	// Besides its own table, a certificate's renewal depends on these.
	shared := t.Digest("ca", "resolver", "dns_port", "rehearsal") + o.TokenService.URL + strings.Join(c.notifyCommand.Args, " ")
	o.Rehearsals.MoreChecks = func(cert agent.Certificate) []state.Check {
		if own := sandbox.Own(); own != nil {
			return append(c.NotifyChecks(), own.Checks(o.StateDir, cert)...)
		}
		return c.NotifyChecks()
	}
	names := map[string]bool{}
	for _, section := range t.Tables("certificate") {
		cert := c.readCertificate(section)
		cert.Revision = shared + section.Digest()
		c.Digest = fmt.Sprintf("%.12x", sha256.Sum256([]byte(c.Digest+cert.Revision)))
		if len(o.CAs) > 0 && !section.Has("ca") && !slices.ContainsFunc(o.CAs, func(ca acme.CA) bool { return !ca.NamedOnly }) {
			section.Fail("ca", "missing; every [[ca]] is named_only, so expected the name of one")
		}
		if name := strings.ToLower(cert.Name); name != "" && names[name] {
			section.Fail("name", "%q: expected a name that no other certificate has", cert.Name)
		}
		if cert.NeedsService() && !t.Has("token_service") {
			section.Fail("", "expected a section [token_service] or, for domains of your own, [certificate.dns], [certificate.http] or [certificate.tls_alpn]")
		}
		names[strings.ToLower(cert.Name)], o.Certificates = true, append(o.Certificates, cert)
	}
	c.SecretFiles = t.SecretFiles()
	if len(o.Certificates) > 0 && len(o.CAs) == 0 {
		t.Fail("ca", "expected a section [[ca]], to get the certificates from")
	}
}

// claim keeps two settings from writing one file, and any from writing into the agent's own folders.
func (c *Config) claim(t *config.Table, key, path string) {
	resolved, _ := durable.Resolve(path) // the write reports a path that leads nowhere
	resolved = cmp.Or(resolved, path)
	inside, _ := filepath.Rel(c.Agent.StateDir, path)
	switch first, _, _ := strings.Cut(inside, string(filepath.Separator)); {
	case path == "":
	case c.outputs[resolved]:
		t.Fail(key, "%s is written by another setting too", path)
	case slices.Contains([]string{".", "live", "certificates", "accounts", "cache", "run", "bundles", "format", "lock", "installation.json", "clock.json", "report.json"}, first):
		t.Fail(key, "%s is one of certloop's own files: expected a path outside state_dir", path)
	}
	c.outputs[resolved] = true
}

func (c *Config) readNotify(t *config.Table) {
	n := &notify.Notifier{
		Command: t.Program("command"), URL: config.Secret(t, "webhook", config.URL(true)), Roots: t.Roots("trust"),
		Kinds: config.List(t, "events", config.OneOf(string(agent.EventIssued), string(agent.EventRevoked), string(agent.EventFailing), string(agent.EventExpiring), string(agent.EventRehearsal))),
	}
	if !t.Has("command") {
		t.RequireSecret("webhook", `webhook = "https://hooks.example.net/..." or a command`)
	}
	c.notifyCommand = n.Command
	c.Agent.Notify, c.Agent.FailingAfter = n.Send, t.Duration("failing_after", time.Nanosecond, 30*24*time.Hour)
}

// NotifyChecks checks the command of [notify], if there is one. Without it, a failure would reach nobody.
func (c *Config) NotifyChecks() []state.Check {
	if len(c.notifyCommand.Args) == 0 {
		return nil
	}
	return []state.Check{state.Judge("notify command", "a program that can be run", c.notifyCommand.Words()[0]+" can be run",
		"install the program, or correct the setting", c.notifyCommand.Check())}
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
	s.Reports, s.ReportAllDomains = t.Bool("report") || !t.Has("report"), t.Bool("report_all_domains")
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

package device

import (
	"crypto"
	"crypto/x509"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/bundle"
	"github.com/certloop/certloop/staple/crl"
)

func (c *Config) readStaple(t *config.Table) {
	o := &c.Agent
	c.Responder, o.OnStaples = config.Value(t, "listen", config.HostPort), t.Program("reload")
	o.StapleSources = agent.StapleSources{Watch: config.List(t, "watch", t.Resolve), Issuers: t.Path("issuers")}
	o.Staples = staple.Options{
		Upstreams:  config.List(t, "upstreams", config.PublicURL),
		Nonce:      t.Bool("nonce"),
		MaxEntries: t.Int("max_entries", 0, 1, 1e9),
		MaxBytes:   int(config.Value(t, "max_bytes", config.Size)),
		Timeout:    t.Duration("timeout", 100*time.Millisecond, time.Minute),
		MinMaxAge:  t.Duration("min_max_age", time.Second, 7*24*time.Hour),
	}
	hashes := map[string]crypto.Hash{"sha1": crypto.SHA1, "sha256": crypto.SHA256, "sha384": crypto.SHA384, "sha512": crypto.SHA512}
	for _, name := range config.List(t, "hashes", config.OneOf("sha1", "sha256", "sha384", "sha512")) {
		o.Staples.Hashes = append(o.Staples.Hashes, hashes[name])
	}
	if t.Has("hashes") && o.Staples.Hashes == nil && !t.Failed() {
		t.Fail("hashes", "expected at least one")
	}
	for _, section := range t.Tables("certificate") {
		section.Require("path", `path = "/etc/ssl/www.pem"`)
		f := agent.StapleFile{
			Path: section.Path("path"), Issuer: section.Path("issuer"), Output: section.Path("output"),
			Responders: config.List(section, "responders", config.PublicURL),
		}
		if name := filepath.Base(f.Path); f.Output == "" {
			f.Output = filepath.Join(o.StateDir, "staples", strings.TrimSuffix(name, filepath.Ext(name))+".ocsp")
		}
		if f.Output == f.Path || f.Output == f.Issuer {
			section.Fail("output", "expected another file than the certificate's own")
		}
		c.claim(section, "output", f.Output)
		o.StapleSources.Files = append(o.StapleSources.Files, f)
	}
}

func (c *Config) readCRL(t *config.Table) {
	c.Agent.CRLs = crl.Options{
		Timeout: t.Duration("timeout", 100*time.Millisecond, time.Hour), MaxAge: t.Duration("max_age", time.Second, 365*24*time.Hour),
		MaxSize: config.Value(t, "max_size", config.Size), MaxBytes: config.Value(t, "max_bytes", config.Size),
	}
	if dir := t.Path("cache_dir"); dir != "" {
		c.Agent.CRLs.Store = crl.FileStore{Dir: dir, MaxBytes: c.Agent.CRLs.MaxBytes}
	}
	for _, section := range t.Tables("bundle") {
		section.Require("path", `path = "/etc/openvpn/crl.pem"`)
		section.Require("ca", "the certificates of the CAs whose CRLs it holds")
		b := agent.Bundle{
			Path: section.Path("path"), Access: readAccess(section), Reload: section.Program("reload"),
			CAs: certificateFiles(section, "ca"), URLs: config.List(section, "urls", config.PublicURL), Of: certificateFiles(section, "certificates"),
			IgnoreDeltas: section.Bool("ignore_deltas"),
			Reader:       bundle.Reader(config.Value(section, "reader", config.OneOf(string(bundle.OpenSSL), string(bundle.OpenSSLLeaf), string(bundle.StrongSwan)))),
		}
		if len(b.Sources()) == 0 && !section.Failed() {
			section.Fail("urls", "no CRL is named: expected urls, or certificates from these CAs that have distribution points")
		}
		c.claim(section, "path", b.Path)
		c.Agent.Bundles = append(c.Agent.Bundles, b)
	}
}

func certificateFiles(t *config.Table, key string) []*x509.Certificate {
	return slices.Concat(config.List(t, key, func(s string) ([]*x509.Certificate, error) {
		path, err := t.Resolve(s)
		if err != nil {
			return nil, err
		}
		return pki.Load(path, pki.ReadCertificates)
	})...)
}

package service

import (
	"crypto"
	"crypto/x509"
	"time"

	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/server"
	"github.com/certloop/certloop/internal/pki"
)

func readAuthority(t *config.Table) *server.Authority {
	a := &server.Authority{Listen: t.Listen("127.0.0.1:8091")}
	t.Require("issuer", `issuer = "ca.pem"`)
	a.Issuer = readCertificate(t, "issuer")
	a.Key = readSigner(t, "key", a.Issuer)
	a.Delegate = readCertificate(t, "signer_certificate")
	a.DelegateKey = readSigner(t, "signer_key", a.Delegate)
	a.Validity = t.Duration("validity", time.Second, 30*24*time.Hour)
	a.CRLValidity = t.Duration("crl_validity", time.Second, 3650*24*time.Hour)
	switch hasKey := t.Has("signer_key") || t.Has("signer_key_command"); {
	case t.Has("signer_certificate") != hasKey:
		t.Fail("signer_certificate", "expected signer_certificate together with signer_key or signer_key_command")
	case !hasKey && !t.Has("key_command"):
		t.Require("key", `key = "ca.key", key_command, or a delegate's signer_certificate and signer_key`)
	}
	return a
}

// readCertificate takes the lowest certificate of a chain.
func readCertificate(t *config.Table, key string) *x509.Certificate {
	if certs := config.File(t, key, pki.ReadCertificates); certs != nil {
		return pki.Leaf(certs)
	}
	return nil
}

// readSigner reads a key from a file, or the command key_command that signs with it.
func readSigner(t *config.Table, key string, cert *x509.Certificate) crypto.Signer {
	signer, args := config.File(t, key, pki.ReadKey), t.Command(key+"_command")
	if args == nil || cert == nil {
		return signer
	}
	if t.Has(key) {
		t.Fail(key, "expected either %s or %[1]s_command, not both", key)
	}
	return newSigner(hook.Command{Args: args, Dir: t.Dir()}, cert)
}

package service

import (
	"cmp"
	"crypto"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/server"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/staple/authority"
)

// readAuthority takes one CA from the section itself, and any number from sections [[authority.ca]].
func readAuthority(t *config.Table) *server.Authority {
	a := &server.Authority{Listen: t.Listen("127.0.0.1:8091")}
	sections := t.Tables("ca")
	for _, section := range sections {
		section.Require("name", `name = "clients"`)
	}
	if len(sections) == 0 || t.Has("issuer") {
		sections = slices.Insert(sections, 0, t)
	}
	shared := readValidities(t, authority.Options{})
	var cas []authority.Options
	for _, section := range sections {
		ca := shared
		if section != t {
			ca = readValidities(section, shared)
		}
		readCA(section, &ca)
		checkDistinct(section, ca, cas)
		cas = append(cas, ca)
	}
	a.Options, a.Others = cas[0], cas[1:]
	return a
}

func readValidities(t *config.Table, fallback authority.Options) authority.Options {
	return authority.Options{
		Validity:    cmp.Or(t.Duration("validity", time.Second, 30*24*time.Hour), fallback.Validity),
		CRLValidity: cmp.Or(t.Duration("crl_validity", time.Second, 3650*24*time.Hour), fallback.CRLValidity),
	}
}

func readCA(t *config.Table, ca *authority.Options) {
	t.Require("issuer", `issuer = "ca.pem"`)
	ca.Name = config.Value(t, "name", caName)
	ca.Issuer = readCertificate(t, "issuer")
	ca.Key = readSigner(t, "key", ca.Issuer)
	ca.Delegate = readCertificate(t, "signer_certificate")
	ca.DelegateKey = readSigner(t, "signer_key", ca.Delegate)
	ca.AutoDelegate = config.Value(t, "delegate", config.OneOf("auto")) != ""
	ca.Index = t.Path("index")
	unlisted := config.Value(t, "unlisted", config.OneOf("unknown", "good"))
	ca.OnlyIssued = unlisted == "unknown" || unlisted == "" && ca.Index != ""

	hasSignerKey := t.Has("signer_key") || t.Has("signer_key_command")
	switch {
	case t.Has("signer_certificate") != hasSignerKey:
		t.Fail("signer_certificate", "expected signer_certificate together with signer_key or signer_key_command")
	case hasSignerKey && ca.AutoDelegate:
		t.Fail("delegate", "expected either delegate or signer_certificate, not both")
	case !hasSignerKey && !t.Has("key_command"):
		t.Require("key", `key = "ca.key", key_command, or a delegate's signer_certificate and signer_key`)
	}
}

// caName accepts what can stand in a URL's path as it is. A dot would clash with the ending .pem.
func caName(s string) (string, error) {
	if s = strings.TrimSpace(s); s == "" || !text.IsBase64URL(s) {
		return "", fmt.Errorf("%q: expected a name of letters, digits, - and _", s)
	}
	return s, nil
}

// checkDistinct refuses a CA that an earlier one would hide.
func checkDistinct(t *config.Table, ca authority.Options, earlier []authority.Options) {
	for _, other := range earlier {
		if ca.Name != "" && ca.Name == other.Name {
			t.Fail("name", "expected a name that no other CA has")
		}
		if ca.Issuer != nil && other.Issuer != nil && authority.IssuerID(ca.Issuer) == authority.IssuerID(other.Issuer) {
			t.Fail("issuer", "expected each CA once, but an earlier section has this subject and key too")
		}
	}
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
	signer, args := readKeyFile(t, key), t.Command(key+"_command")
	if args == nil || cert == nil {
		return signer
	}
	if t.Has(key) {
		t.Fail(key, "expected either %s or %[1]s_command, not both", key)
	}
	return newSigner(hook.Command{Args: args, Dir: t.Dir()}, cert)
}

// readKeyFile reads a key, whose passphrase, if it has one, is in key_passphrase_file.
func readKeyFile(t *config.Table, key string) crypto.Signer {
	passphraseKey := key + "_passphrase_file"
	passphrase := config.File(t, passphraseKey, func(data []byte) ([]byte, error) { return data, nil })
	if t.Has(passphraseKey) && !t.Has(key) {
		t.Fail(passphraseKey, "expected it together with %s", key)
	}
	return config.File(t, key, func(data []byte) (crypto.Signer, error) {
		if passphrase == nil && pki.IsEncryptedKey(data) {
			return nil, fmt.Errorf("the key is encrypted: expected its passphrase in a file that %s names", passphraseKey)
		}
		return pki.DecryptKey(data, passphrase)
	})
}

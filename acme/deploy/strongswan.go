package deploy

import (
	"crypto/x509"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/internal/pki"
)

// strongSwanPreset keeps the key, the certificate and each issuer in the folders that swanctl loads, and the root in
// one that it does not.
//
// A client names the CAs that it trusts. If strongSwan knows one of them, as it knows the CA of its own clients, it
// sends its issuers only if they lead to one of the named CAs, or to the connection's cacerts. So it needs the root.
// But a root that strongSwan has loaded also admits clients, to each connection that does not limit their CA.
// The root is therefore loaded only through the include file, whose line comes with that warning.
func strongSwanPreset(certificate, dir string) Target {
	include := filepath.Join(dir, "certloop", certificate+".conf")
	return Target{
		Name: "strongswan",
		Outputs: []Output{
			{Content: Key, Path: filepath.Join(dir, "private", certificate+".pem")},
			{Content: ChainMembers, Path: filepath.Join(dir, "x509ca", certificate+".issuer-"+Member+".pem")},
			{Content: Leaf, Path: filepath.Join(dir, "x509", certificate+".pem")},
			{Content: trustedRoot, Path: filepath.Join(dir, "certloop", certificate+".root.pem")},
			{Content: strongSwanInclude, Path: include},
		},
		Reload: hook.Command{Args: []string{"swanctl", "--load-all", "--noprompt"}},
		Lines:  fmt.Sprintf(strongSwanLines, include),
	}
}

const strongSwanLines = `# swanctl.conf, in the connection's section local, in place of certs.
# This loads the CA's root. Give cacerts to each section remote that takes certificates,
# or anyone with a certificate from that CA can connect.
include %s
`

// strongSwanLocal is the include file at path. It names the root only while there is one: a connection whose cacerts
// is missing does not load.
func strongSwanLocal(path string, hasRoot bool) []byte {
	certificate := strings.TrimSuffix(filepath.Base(path), ".conf")
	lines := "# Kept by certloop, which undoes any change.\ncerts = " + certificate + ".pem\n"
	if !hasRoot {
		return []byte(lines + "# The CA's root is not among this system's roots. Copy it into x509ca, or clients may not be sent the issuers.\n")
	}
	// The path starts at x509ca.
	return []byte(lines + "cacerts = ../certloop/" + certificate + ".root.pem\n")
}

// rootPEM returns the root that chain leads to, or nil if none of the roots does. nil roots means the system's.
// Of several it takes the farthest, so that every cross-certificate lies on the way to it.
func rootPEM(chain []*x509.Certificate, roots *x509.CertPool) []byte {
	// The answer must not change with the time of day, or the files would, so it is for the moment when the whole
	// chain became valid.
	validFrom := chain[0].NotBefore
	for _, c := range chain {
		if c.NotBefore.After(validFrom) {
			validFrom = c.NotBefore
		}
	}
	paths, err := chain[0].Verify(x509.VerifyOptions{
		Roots:         roots,
		Intermediates: pki.Pool(chain[1:]...),
		CurrentTime:   validFrom,
		KeyUsages:     []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	})
	if err != nil {
		return nil
	}
	longest := paths[0]
	for _, path := range paths {
		if len(path) > len(longest) {
			longest = path
		}
	}
	return pki.EncodeCertificates(longest[len(longest)-1])
}

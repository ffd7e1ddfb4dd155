package deploy

import (
	"crypto/x509"
	"path/filepath"
	"strings"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state"
)

func TestRootIsTheFarthestTrustedOne(t *testing.T) {
	oldRoot, newRoot := testpki.NewRoot("old"), testpki.NewRoot("new")
	issuer := newRoot.Issue("issuer", testpki.AsCA)
	chain := []*x509.Certificate{issuer.Issue("leaf").Cert, issuer.Cert, oldRoot.Certify("new", newRoot.Key.Public(), testpki.AsCA)}

	h.Equal(t, "with both roots", string(rootPEM(chain, pki.Pool(newRoot.Cert, oldRoot.Cert))), string(oldRoot.CertPEM()))
	h.Equal(t, "with the new root", string(rootPEM(chain, newRoot.Pool())), string(newRoot.CertPEM()))
	h.Equal(t, "with a namesake", string(rootPEM(chain, testpki.NewRoot("new").Pool())), "")
}

func TestStrongSwanIsNotToldOfARootThatIsUnknown(t *testing.T) {
	dir := t.TempDir()
	root := h.Write(t, filepath.Join(dir, "certloop", "vpn.root.pem"), "the root of the last CA")
	issuer := testpki.NewRoot("private").Issue("issuer", testpki.AsCA)
	leaf := issuer.Issue("leaf")
	target := Preset("strongswan", "vpn", dir, "")
	target.Reload.Args = nil

	work, err := target.Plan(Material{Key: leaf.Key, Chain: []*x509.Certificate{leaf.Cert, issuer.Cert}}, state.Delivery{})
	h.Check(t, err)
	h.Check(t, work.Do(t.Context(), nil))

	include := string(h.Read(t, filepath.Join(dir, "certloop", "vpn.conf")))
	h.Contains(t, include, "\ncerts = vpn.pem\n", "Copy it into x509ca")
	h.Equal(t, "the include file names a root", strings.Contains(include, "cacerts"), false)
	h.Equal(t, "root files left", len(testpki.Must(filepath.Glob(root))), 0)
}

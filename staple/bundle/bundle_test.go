package bundle

import (
	"crypto/x509"
	"math/big"
	"path/filepath"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/state"
)

func TestFileNeverGoesBackToAnEarlierList(t *testing.T) {
	var network h.Network
	ca, dir := testpki.NewRoot("ca"), testpki.Must(state.Open(filepath.Join(t.TempDir(), "state")))
	defer dir.Close()
	b := Bundle{Path: filepath.Join(t.TempDir(), "crls.pem"), CAs: []*x509.Certificate{ca.Cert}, URLs: []string{"http://a"}}
	b.Mode = 0o644
	written := func(served int64) int64 {
		network.ServeBytes("a", ca.CRL(x509.RevocationList{Number: big.NewInt(served)}))
		h.Check(t, b.Deliver(t.Context(), b.Look(t.Context(), crl.New(crl.Options{Transport: &network}), dir, time.Time{}, time.Now()), dir))
		return testpki.Must(crl.Parse(h.Read(t, b.Path))).Number.Int64()
	}
	h.Equal(t, "at first", written(5), 5)
	h.Equal(t, "from a server that lags", written(4), 5)
	h.Equal(t, "a later one", written(6), 6)
	h.Write(t, b.Path, encode(testpki.Must(crl.Parse(testpki.NewRoot("ca").CRL(x509.RevocationList{Number: big.NewInt(99)})))))
	h.Equal(t, "over a forgery", written(7), 7)
}

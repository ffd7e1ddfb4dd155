package e2e

import (
	"context"
	"crypto/x509"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/certloop/certloop/dnschallenge"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/wait"
)

// What the server or a revoke command has acknowledged is there after a SIGKILL of both.
func TestServerKilledAtSeededMoments(t *testing.T) {
	t.Parallel()
	ca, listen := testpki.NewRoot("Private CA"), h.Address(t)
	s := newService(t, "[authority]", fmt.Sprintf("listen = %q", listen), `issuer = "ca.pem"`, `key = "ca.key"`)
	h.Write(t, s.dir+"/ca.pem", ca.CertPEM())
	h.Write(t, s.dir+"/ca.key", ca.KeyPEM())
	code, random := s.Line("enroll-code", "--uses", "100000"), rand.New(rand.NewPCG(50, 0))
	s.Start()
	var revoked []string
	tokens := 0
	for round := range h.Size(4, 50) {
		var acknowledged [4][]dnschallenge.Record
		var publishers []func(context.Context)
		for n := range acknowledged {
			i, c := enrol(t, s.url, code), client(t, s.url)
			acknowledged[n] = []dnschallenge.Record{{Name: i.Name, Value: i.mustPublish(s.url)}}
			publishers = append(publishers, func(ctx context.Context) {
				for len(acknowledged[n]) < 200 {
					r := dnschallenge.Record{Name: i.Name, Value: dnschallenge.NewSecret()}
					if c.Publish(ctx, i.secret, []dnschallenge.Record{r}) != nil {
						return
					}
					acknowledged[n] = append(acknowledged[n], r)
				}
			})
		}
		stop := wait.Spawn(publishers...)
		sure, unsure := fmt.Sprintf("aa%04x", round), fmt.Sprintf("bb%04x", round)
		s.Command("authority", "revoke", sure).Expect(0)
		revoking := s.Command("authority", "revoke", unsure)
		time.Sleep(time.Duration(random.Int64N(int64(60 * time.Millisecond))))
		s.Kill()
		revoking.Kill()
		stop()
		if revoked = append(revoked, sure); revoking.Wait() == 0 {
			revoked = append(revoked, unsure)
		}

		s.Start()
		awaitHealthy(t, s.url)
		for _, records := range acknowledged {
			served := h.TXT(t, s.dns, records[0].Name)
			for _, r := range records {
				h.Equal(t, "an acknowledged token is served", slices.Contains(served, r.Value), true)
				tokens++
			}
		}
		list := testpki.Must(x509.ParseRevocationList([]byte(h.Get(t, "http://"+listen+"/crl"))))
		for _, serial := range revoked {
			h.Equal(t, serial+" is on the CRL", slices.ContainsFunc(list.RevokedCertificateEntries, func(e x509.RevocationListEntry) bool {
				return e.SerialNumber.Text(16) == serial
			}), true)
		}
	}
	t.Logf("%d tokens and %d revocations", tokens, len(revoked))
}

package agent_test

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state"
)

// testdata/format1 is what format 1 stored, with throw-away keys. It never changes: every later version must open it.
func TestFormat1(t *testing.T) {
	t.Parallel()
	var offline h.Network
	o := agent.Options{
		StateDir: t.TempDir(), CAs: []acme.CA{{Directory: caBase + "/dir", AcceptTerms: true}}, CATransport: &offline,
		Now: func() time.Time { return time.Date(1999, 12, 31, 23, 21, 0, 0, time.UTC) }, // an hour behind, as clock.json knows
	}
	o.Staples.Transport, o.CRLs.Transport = &offline, &offline
	for _, name := range []string{"crl.test", "stapled.test"} {
		o.Certificates = append(o.Certificates, agent.Certificate{Name: name, Domains: []string{name}, Publisher: noPublisher{}})
	}
	h.Check(t, os.CopyFS(o.StateDir, os.DirFS("testdata/format1")))
	h.Check(t, os.Remove(o.StateDir+"/live/stapled.test/ocsp.der"))
	a := testpki.Must(agent.New(o))
	h.Check(t, a.RunOnce(t.Context()))
	h.Check(t, a.Close())
	h.Equal(t, "the staple comes back from the cache", string(h.Read(t, o.StateDir+"/live/stapled.test/ocsp.der")), string(h.Read(t, "testdata/format1/live/stapled.test/ocsp.der")))

	s := testpki.Must(agent.Inspect(t.Context(), o))
	listed, stapled := s.Certificates[0], s.Certificates[1]
	h.Equal(t, "device", s.Installation+" "+s.Time.Format(time.DateTime), "device.zone.test 2000-01-01 00:21:00")
	h.Equal(t, "first", fmt.Sprintln(listed.State, listed.Serial, listed.CRL), "valid 0c588a228734ae5c1fc30f6f92 good\n")
	h.Equal(t, "its renewal", listed.RenewAt.Format(time.DateTime), "2000-02-29 23:15:07")
	h.Equal(t, "its back-off", listed.RetryAt.Format(time.DateTime), "2000-01-01 00:26:10")
	h.Equal(t, "second", fmt.Sprintln(stapled.State, stapled.Serial, stapled.Staple), "valid 052d6edffc9cc3239572938bfe good\n")
	account, key, err := testpki.Must(state.Inspect(o.StateDir)).Account(caBase + "/dir").Load()
	h.Check(t, err)
	h.Equal(t, "account", key != nil && account.URL == caBase+"/account/1", true)
	h.Equal(t, "requests to the CA", offline.Requests("ca.test"), 0)
}

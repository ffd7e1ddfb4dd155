package compat

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/dnschallenge"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// The release makes a database and goes on writing to it, while this tree manages the fleet in it.
func TestAFleetBesideTheRelease(t *testing.T) {
	t.Parallel()
	dir := h.PublicDir(t)
	start := func(v version, more string) (*h.Node, service) {
		api, dns := h.Address(t), h.Address(t)
		config := fmt.Sprintf("zone = %q\ndatabase = \"server.db\"\ndns = { listen = %q, nameservers = \"ns.test\" }\napi = { listen = %q%s }", lab.Zone, dns, api, more)
		return h.NewNode(t, v.program(t, "certloop-server"), filepath.Join(dir, fmt.Sprint(v, ".toml")), config).Start(), service{url: "http://" + api, dns: dns}
	}
	enrol := func(s service, code string) (dnschallenge.Installation, error) {
		client := testpki.Must(dnschallenge.NewService(s.url, nil))
		defer client.Close()
		return client.Enrol(t.Context(), code, dnschallenge.NewSecret())
	}
	old, oldService := start(released, "")
	before := testpki.Must(enrol(oldService, old.Line("enroll-code")))
	upgraded, s := start(current, ", budget = { zone = 5 }")
	labelled := testpki.Must(enrol(oldService, upgraded.Line("enroll-code", "--label", "batch=7")))

	s.code = upgraded.Line("enroll-code", "--name", "kitchen")
	_, err := enrol(oldService, s.code)
	h.Fails(t, err, "unknown")
	old.Stop()
	d := newDevice(t, s)
	d.certloop(released, "run", "--once").Expect(0)
	h.Equal(t, "the released agent's name", strings.TrimPrefix(d.deployed().DNSNames[0], "*."), "kitchen."+lab.Zone)
	h.Until(t, "its publish to be noted", func() bool {
		return strings.Contains(upgraded.Command("installations", "show", "kitchen", "--json").Expect(0, `"first_issuances": 1`).Output(), `"published"`)
	})

	old.Command("installations", "disable", before.ID).Expect(0)
	old.Command("installations", "delete", "kitchen").Expect(0)
	upgraded.Command("enroll-code", "--name", "kitchen").Expect(1, "a deleted installation had this name")
	upgraded.Command("installations", "list", "--health", "disabled").Expect(0, before.ID)
	upgraded.Command("installations", "list", "--label", "batch=7").Expect(0, labelled.ID)
	upgraded.Command("installations", "summary").Expect(0, "installations: 2")
}

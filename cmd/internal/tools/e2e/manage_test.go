package e2e

import (
	"encoding/csv"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/dnschallenge"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func (i *installation) reportExpiry(url string, days int, problem string) error {
	expires := time.Now().AddDate(0, 0, days)
	return client(i.t, url).Report(i.t.Context(), i.secret, dnschallenge.Report{Version: "v9", Certificates: []dnschallenge.CertificateReport{{
		Name: "web", OK: problem == "", State: "valid", NotBefore: expires.AddDate(0, 0, -90), NotAfter: expires, Issuer: "Test CA", Error: problem,
	}}})
}

func TestAnOperatorManagesAFleet(t *testing.T) {
	t.Parallel()
	metrics := h.Address(t)
	s := newService(t, `reserved_names = ["ns2"]`, "budget = { zone = 1 }", "[metrics]", fmt.Sprintf("listen = %q", metrics))
	s.Edit("[api]", "records = [\"www A 192.0.2.1\", \"@ MX 10 mail\"]\n[api]").Start()
	for _, name := range []string{"www", "mail", "ns2"} {
		s.Command("enroll-code", "--name", name).Expect(1, "the zone itself uses")
	}
	sheet := h.Write(t, filepath.Join(s.dir, "batch.csv"), "\ufeffName;Site\r\nkitchen;Oslo\r\n;\r\nhall;Oslo\r\nshed;Bergen\r\n")
	rows := testpki.Must(csv.NewReader(strings.NewReader(s.Command("enroll-code", "--csv", sheet).Expect(0).Stdout.String())).ReadAll())
	s.Command("enroll-code", "--csv", sheet).Expect(1, "no code was made", `line 4: the name "hall" is not free`)
	kitchen, hall, shed := enrol(t, s.url, rows[1][2]), enrol(t, s.url, rows[2][2]), enrol(t, s.url, rows[3][2])
	h.Equal(t, "name", kitchen.Name, "kitchen."+lab.Zone)
	kitchen.mustPublish(s.url, s.dns)
	_, err := hall.publish(s.url)
	h.Fails(t, err, "429", "the zone has used its weekly budget")
	h.Check(t, kitchen.reportExpiry(s.url, 80, ""))
	h.Check(t, hall.reportExpiry(s.url, 50, "no CNAME"))
	h.Check(t, shed.reportExpiry(s.url, 3, ""))

	for flags, want := range map[string]string{
		"--expiring": "shed", "--failing --label site=Oslo": "hall", "--silent": "", "--health ok": "kitchen",
		"--code " + rows[3][3]: "shed", "--search oslo --limit 1": "hall", "--after hall": "kitchen shed",
	} {
		var ids []string
		for line := range strings.Lines(s.Command(append([]string{"installations", "list"}, strings.Fields(flags)...)...).Expect(0).Stdout.String()) {
			ids = append(ids, strings.Fields(line)[0])
		}
		h.Equal(t, flags, strings.Join(ids[1:], " "), want)
	}
	s.Command("installations", "list", "--limit", "2", "--json").Expect(0, `"health":"failing"`, "continue with --after kitchen")
	h.Equal(t, "the table of a bad filter", s.Command("installations", "list", "--health", "well").Expect(1, "expected one of").Stdout.String(), "")
	s.Command("installations", "summary").Expect(0, "installations: 3", "no CNAME", "1 of 1")
	h.Contains(t, h.Get(t, "http://"+metrics+"/metrics"), `certloop_fleet_installations{state="expiring"} 1`,
		`certloop_fleet_expiries{week="0"} 1`, "certloop_fleet_budget_used 1", "certloop_fleet_budget_limit 1", "certloop_fleet_budget_waiting 1")

	s.Command("installations", "edit", "shed").Expect(2)
	s.Command("installations", "edit", "shed", "--allow-from", "").Expect(2)
	s.Command("installations", "edit", "shed", "--allow-from", "192.0.2.0/24", "--label", "a=b,c", "--json").Expect(0, `"a": "b,c"`, `actor="command line`)
	h.Fails(t, shed.reportExpiry(s.url, 3, ""), "401")
	s.Command("installations", "edit", "shed", "--allow-anywhere").Expect(0)
	h.Check(t, shed.reportExpiry(s.url, 3, ""))

	h.Equal(t, "the successor's name", enrol(t, s.url, s.Line("installations", "reclaim", kitchen.Name)).Name, kitchen.Name)
	h.Fails(t, kitchen.reportExpiry(s.url, 80, ""), "401")
	h.Until(t, "the old holder's token to go", func() bool { return len(h.TXT(t, s.dns, kitchen.Name)) == 0 })
	s.Command("installations", "show", "kitchen").Expect(0, "site=Oslo", "made a reclaim code", "reclaimed")
	s.Command("installations", "show", "hall").Expect(0, "hall."+lab.Zone+": failing", "Test CA", "told to wait")

	s.Command("installations", "delete", "hall", "--json").Expect(0, `"state": "deleted"`)
	s.Command("enroll-code", "--name", "hall").Expect(1, "CNAMEs may still lead to it")
	s.Command("enroll-code", "--name", "hall", "--reuse", "--json").Expect(0, `"name": "hall"`)
}

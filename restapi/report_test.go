package restapi

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state/model"
)

func (s *service) show(name string) model.DeviceDetails {
	testpki.Must(s.store.Fleet().Tend(s.tb.Context()))
	return testpki.Must(s.store.Fleet().Show(s.tb.Context(), strings.TrimSuffix(name, ".dev.test")))
}

func TestReport(t *testing.T) {
	s, secret := newService(t, Options{}), value("secret")
	name := s.enrol(secret)
	report := func(certificates string) response {
		return s.as(secret, "PUT /v1/report", `{"version":"v1.2.3","new":{},"certificates":[`+certificates+`]}`)
	}
	expires := time.Now().Add(1000 * time.Hour).Truncate(time.Second)
	report(fmt.Sprintf(`{"name":"web","ok":true,"state":"valid","not_after":%q,"served":"soon","extra":1}`,
		expires.In(time.FixedZone("", 7200)).Format(time.RFC3339))).expect(204)
	d := s.show(name)
	h.Equal(t, "what is kept", fmt.Sprint(d.State, " ", d.Version, " ", d.Certificates[0].Served, " ", d.Expires.Equal(expires)), "ok v1.2.3 soon true")

	long := strings.Repeat("é", 5000)
	report(fmt.Sprintf(`{"name":"a\u0000\u001b[2J\n\u202e","issuer":%q,"error":%[1]q,"state":%[1]q,"domains":["x\u0000",%[1]q],`+
		`"not_before":"0000-01-01T00:00:00+23:00","not_after":"9999-12-31T23:59:59-23:00"},null`, long)).expect(204)
	d = s.show(name)
	h.Equal(t, "state and name", fmt.Sprint(d.State, " ", d.Certificates[0].Name), "failing a  [2J")
	h.Equal(t, "long text is cut", len(testpki.Must(json.Marshal(d.Certificates))) < 1600, true)

	report(strings.Repeat("{},", 99) + "{}").expect(204)
	report(strings.Repeat("{},", 100)+"{}").expect(400, "at most 100")
	report(`{"not_after":"tomorrow"}`).expect(400, "expected times such as")
	report(`{"ok":"yes"}`).expect(400, "wrong type")
	report(fmt.Sprintf(`{"error":%q}`, strings.Repeat("x", maxBody))).expect(413)
	h.Equal(t, "certificates after the refusals", len(s.show(name).Certificates), 100)

	s.as(value("other"), "PUT /v1/report", `{}`).expect(401)
	h.Check(t, s.store.SetDisabled(t.Context(), d.ID, true))
	report("").expect(401, "disabled")
	h.Check(t, s.store.DeleteInstallation(t.Context(), d.ID))
	report("").expect(401, "no installation")
}

func TestBudgetAndLastPublish(t *testing.T) {
	s := newService(t, Options{Budget: model.Budget{Zone: 2, Installation: 1}})
	agent, lego := s.enrol(value("agent")), s.enrol(value("lego"))
	publish := func(token, flag string) response {
		return s.as(value("agent"), "POST /v1/challenges", "{"+flag+records(agent, value(token))[1:])
	}
	publish("probe", `"probe":true,`).expect(200)
	h.Equal(t, "a probe is no publish", s.show(agent).Published.IsZero(), true)
	publish("first", "").expect(200)
	publish("first", "").expect(200)
	publish("second", "").expect(429, "Retry-After:[3600]", "this installation has used its weekly budget", "there is room again at")
	h.Equal(t, "tokens", len(s.stored()), 2)

	login := "Basic " + base64.StdEncoding.EncodeToString([]byte(s.show(lego).ID+":"+value("lego")))
	for _, token := range []string{"a", "b"} {
		s.do("POST /present", fmt.Sprintf(`{"fqdn":%q,"value":%q}`, lego, value(token)), "Authorization", login).expect(200)
	}
	h.Equal(t, "httpreq's publish is noted", s.show(lego).Published.IsZero(), false)

	account := s.do("POST /"+s.code+"/register", "").expect(201)
	s.do("POST /update", fmt.Sprintf(`{"subdomain":%q,"txt":%q}`, account.field("subdomain"), value("c")),
		"X-Api-User", account.field("username"), "X-Api-Key", account.field("password")).
		expect(429, "Retry-After", `"error":"over_budget"`, "the zone has used its weekly budget")
	publish("renewal", `"renewal":true,`).expect(200)
	publish("probe2", `"probe":true,`).expect(200)
	h.Equal(t, "spent", s.show(agent).Spent, model.Spent{FirstIssuances: 1, Renewals: 1, Probes: 2})
}

func TestAnAcmeDNSClientReclaimsItsName(t *testing.T) {
	s := newService(t, Options{})
	update := func(account response) response {
		return s.do("POST /update", fmt.Sprintf(`{"subdomain":%q,"txt":%q}`, account.field("subdomain"), value("a")),
			"X-Api-User", account.field("username"), "X-Api-Key", account.field("password"))
	}
	lost := s.do("POST /"+s.code+"/register", `{"allowfrom":["192.0.2.0/24"]}`).expect(201)
	update(lost).expect(200)
	h.Equal(t, "its publish is noted", s.show(lost.field("subdomain")).Published.IsZero(), false)
	code := testpki.Must(s.store.Fleet().Reclaim(t.Context(), "ann", lost.field("subdomain"), time.Hour))
	update(s.do("POST /"+code.Code+"/register", "").expect(201, lost.field("fulldomain"), `"allowfrom":["192.0.2.0/24"]`)).expect(200)
	update(lost).expect(401)
}

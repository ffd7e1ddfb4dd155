package db

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/state/model"
)

func TestFleet(t *testing.T) {
	t.Parallel()
	run := func(t *testing.T, location func(*testing.T) string) {
		for name, test := range map[string]func(*testing.T, fixture){
			"filters": testFilters, "counts": testCountsFollowChanges, "time": testTimeMovesStates, "names": testNames, "reclaim": testReclaim,
			"earlier releases": testEarlierReleases, "budget": testBudget, "race for the budget": testRaceForBudget, "broad filters": testBroadFilters,
			"outdated reports": testOutdatedReports,
		} {
			t.Run(name, func(t *testing.T) {
				f := fixture{t: t, location: location(t)}
				t.Parallel()
				f.Store = f.reopen()
				test(t, f)
			})
		}
	}
	t.Run("sqlite", func(t *testing.T) {
		t.Parallel()
		run(t, func(t *testing.T) string { return filepath.Join(t.TempDir(), "db") })
	})
	t.Run("postgres", func(t *testing.T) {
		t.Parallel()
		server := h.StartPostgres(t)
		run(t, func(t *testing.T) string { return server.NewDatabase(t) })
	})
}

// expiringIn is a good certificate of 90 days.
func expiringIn(days int) model.ReportedCertificate {
	end := time.Now().Add(time.Duration(days) * day).UTC().Truncate(time.Second)
	return model.ReportedCertificate{Name: "web", OK: true, State: "valid", NotBefore: end.Add(-90 * day), NotAfter: end, Served: "yes", Rehearsal: "passed"}
}

func broken(c model.ReportedCertificate) model.ReportedCertificate {
	c.OK, c.Error = false, "the CA says no"
	return c
}

func (f fixture) code(r model.CodeRequest) (string, error) {
	r.Uses, r.Life = max(r.Uses, 1), time.Hour
	codes, err := f.fleet.NewCodes(f.t.Context(), "ann", []model.CodeRequest{r})
	if refused, ok := errors.AsType[NameErrors](err); ok {
		return "", refused[r.Name]
	}
	h.Check(f.t, err)
	return codes[0].Code, nil
}

func (f fixture) named(name string, labels model.Labels) Installation {
	f.t.Helper()
	code, err := f.code(model.CodeRequest{Name: name, Labels: labels})
	h.Check(f.t, err)
	i, err := f.Enrol(f.t.Context(), Enrolment{Code: code, Secret: "secret of " + name})
	h.Check(f.t, err)
	return i
}

func (f fixture) report(i Installation, certificates ...model.ReportedCertificate) {
	f.t.Helper()
	f.fleet.nextReports = time.Time{}
	h.Check(f.t, f.fleet.Report(f.t.Context(), i, model.Report{Version: "v1", Certificates: certificates}))
}

// ids follows a filter through its pages.
func (f fixture) ids(filter model.Filter) string {
	f.t.Helper()
	var ids []string
	for filter.Limit = max(filter.Limit, 2); ; {
		page, err := f.fleet.List(f.t.Context(), filter)
		h.Check(f.t, err)
		ids = append(ids, column(page.Devices, func(d model.Device) string { return d.ID })...)
		if page.Next == "" {
			return strings.Join(ids, " ")
		}
		filter.After = page.Next
	}
}

func (f fixture) show(id string) model.DeviceDetails {
	f.t.Helper()
	d, err := f.fleet.Show(f.t.Context(), id)
	h.Check(f.t, err)
	return d
}

func (f fixture) story(id string) string {
	f.t.Helper()
	events := column(f.show(id).History, func(e model.Event) string { return e.Actor + " " + e.Action })
	slices.Reverse(events)
	return strings.Join(events, ", ")
}

func (f fixture) summary() model.Summary {
	f.t.Helper()
	sum, err := f.fleet.Summary(f.t.Context())
	h.Check(f.t, err)
	return sum
}

func (f fixture) sql(statement string) {
	f.t.Helper()
	h.Check(f.t, f.writeAside(f.t.Context(), statement))
}

func (f fixture) tend() {
	f.t.Helper()
	f.fleet.nextPass, f.fleet.nextPrune = time.Time{}, time.Time{}
	for more := true; more || f.fleet.compared != ""; {
		var err error
		more, err = f.fleet.Tend(f.t.Context())
		h.Check(f.t, err)
	}
}

// age makes all that has been reported, published and spent older by d.
func (f fixture) age(d time.Duration) {
	f.t.Helper()
	for _, name := range []string{"reported", "published", "first_published", "due"} {
		f.sql(fmt.Sprintf(`UPDATE fleet SET %s = %[1]s - %d WHERE %[1]s > 0`, name, d.Milliseconds()))
	}
	f.sql(fmt.Sprintf(`UPDATE fleet_spending SET at = at - %d`, d.Milliseconds()))
	f.fleet.publishes.recentEnd = time.Time{}
}

func testFilters(t *testing.T, f fixture) {
	oslo, mail := model.Labels{"site": "Oslo"}, expiringIn(60)
	mail.Domains = []string{"mail.example.org", "fine.dev.test"}
	fine := f.named("fine", oslo)
	f.report(fine, mail, expiringIn(80))
	f.report(f.named("late", oslo), expiringIn(10))
	f.report(f.named("later", nil), expiringIn(20))
	f.report(f.named("both", oslo), broken(expiringIn(10)))
	f.report(f.named("over", nil), expiringIn(-1))
	f.report(f.named("off", oslo), expiringIn(3))
	f.named("new", model.Labels{"site": `50% "a_b'\`})
	h.Check(t, f.SetDisabled(t.Context(), "off", true))

	for _, c := range []struct {
		filter model.Filter
		want   string
	}{
		{model.Filter{}, "both fine late later new off over"},
		{model.Filter{Expiring: true}, "both late later over"},
		{model.Filter{State: model.StateExpiring}, "late later"},
		{model.Filter{Expiring: true, Failing: true}, "both"},
		{model.Filter{Silent: true}, ""},
		{model.Filter{Labels: []string{"site=Oslo"}}, "both fine late off"},
		{model.Filter{Labels: []string{"site=Oslo"}, State: model.StateDisabled}, "off"},
		{model.Filter{Code: fine.Code}, "fine"},
		{model.Filter{Search: "LAT"}, "late later"},
		{model.Filter{Search: "o"}, "off over"},
		{model.Filter{Search: "oslo", Expiring: true}, "both late"},
		{model.Filter{Search: "Mail.example.org"}, "fine"},
		{model.Filter{Search: `50% "a_b'\`}, "new"},
		{model.Filter{Search: "%"}, ""},
	} {
		h.Equal(t, fmt.Sprintf("%+v", c.filter), f.ids(c.filter), c.want)
	}
	sum := f.summary()
	h.Equal(t, "states", fmt.Sprint(sum.Total, sum.States), "7 map[disabled:1 expired:1 expiring:2 failing:1 ok:1 silent:0 unknown:1]")
	h.Equal(t, "weeks", fmt.Sprint(column(sum.Weeks, func(w model.Week) int64 { return w.Expiries })), "[0 2 1 0 0 0 0 0 1 0 0 0 0]")
	h.Equal(t, "attention", fmt.Sprint(column(sum.Attention, func(d model.Device) string { return d.ID })), "[over both late later]")
	h.Contains(t, sum.Attention[1].Reason, `certificate "web": the CA says no`)
}

// Whatever is done, in whatever order, the counts and tags must be those that a look at each installation gives.
func testCountsFollowChanges(t *testing.T, f fixture) {
	random, ctx := rand.New(rand.NewPCG(15, 1)), t.Context()
	var devices []Installation
	for n := range 12 {
		devices = append(devices, f.named(fmt.Sprint("d", n+10), nil))
	}
	for range 120 {
		i := devices[random.IntN(len(devices))]
		var err error
		switch choice := random.IntN(40); {
		case choice == 0:
			err = f.DeleteInstallation(ctx, i.ID)
		case choice < 8:
			err = f.SetDisabled(ctx, i.ID, choice < 3)
		case choice < 16:
			_, err = f.fleet.Edit(ctx, "ann", i.ID, model.Edit{SetLabels: model.Labels{"n": fmt.Sprint(choice % 2)}})
		case choice < 18:
			f.age(2 * day)
		default:
			c := expiringIn(random.IntN(100) - 10)
			c.OK = choice%4 != 0
			f.fleet.nextReports = time.Time{}
			err = f.fleet.Report(ctx, i, model.Report{Certificates: []model.ReportedCertificate{c}})
		}
		if !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrDisabled) {
			h.Check(t, err)
		}
	}
	f.tend()
	page, err := f.fleet.List(ctx, model.Filter{Limit: 100})
	h.Check(t, err)
	those := func(match func(model.Device) bool) (ids []string) {
		for _, d := range page.Devices {
			if match(d) {
				ids = append(ids, d.ID)
			}
		}
		return ids
	}
	sum := f.summary()
	for _, state := range model.States() {
		want := those(func(d model.Device) bool { return d.State == state })
		h.Equal(t, "list of "+string(state), f.ids(model.Filter{State: state}), strings.Join(want, " "))
		h.Equal(t, "count of "+string(state), sum.States[state], int64(len(want)))
	}
	for _, w := range sum.Weeks {
		want := those(func(d model.Device) bool {
			return d.State != model.StateDisabled && !d.Expires.Before(w.Start) && d.Expires.Before(w.Start.Add(week))
		})
		h.Equal(t, "expiries", w.Expiries, int64(len(want)))
	}
	h.Equal(t, "label", f.ids(model.Filter{Labels: []string{"n=1"}}), strings.Join(those(func(d model.Device) bool { return d.Labels["n"] == "1" }), " "))
}

func testTimeMovesStates(t *testing.T, f fixture) {
	agent, client := f.named("agent", nil), f.named("client", nil)
	head, err := f.Head(t.Context())
	h.Check(t, err)
	f.report(agent, expiringIn(80))
	f.fleet.NotePublish(client.ID)
	f.tend()
	after, err := f.Head(t.Context())
	h.Check(t, err)
	h.Equal(t, "the history that the name servers follow", after, head)
	h.Equal(t, "the last publish is known", time.Since(f.show("client").Published) < time.Minute, true)

	same := f.show("agent").Certificates[0]
	for range 2 {
		f.age(2 * day)
		f.report(agent, same)
		h.Equal(t, "a repeated report is noted", time.Since(f.show("agent").Reported) < time.Minute, true)
	}
	f.age(4 * day)
	f.tend()
	f.report(agent, same)
	h.Equal(t, "a repeated report ends a silence", f.ids(model.Filter{State: model.StateOK}), "agent")
	f.age(4 * day)
	h.Equal(t, "before any upkeep", f.show("agent").State, model.StateSilent)
	f.tend()
	h.Equal(t, "silent after four days", f.ids(model.Filter{Silent: true}), "agent")
	f.age(72 * day)
	h.Check(t, f.fleet.CatchUp(t.Context()))
	h.Equal(t, "silent after 76 days", f.ids(model.Filter{Silent: true}), "agent client")

	f.fleet.NotePublish(agent.ID)
	h.Check(t, f.Close())
	f.Store = f.reopen()
	h.Equal(t, "one that publishes and no longer reports", f.show("agent").State, model.StateUnknown)
}

func testNames(t *testing.T, f fixture) {
	ctx := t.Context()
	try := func(name string, reuse bool) error {
		_, err := f.code(model.CodeRequest{Name: name, Reuse: reuse})
		return err
	}
	f.named("kitchen", model.Labels{"a": "b"})
	is(t, try("kitchen", true), ErrNameTaken)
	hall, err := f.code(model.CodeRequest{Name: "hall"})
	h.Check(t, err)
	is(t, try("hall", true), ErrNamePromised)
	_, err = f.fleet.CancelCode(ctx, "bob", hall)
	h.Check(t, err)
	hall, err = f.code(model.CodeRequest{Name: "hall"})
	h.Check(t, err)
	_, err = f.Import(ctx, []Installation{{ID: "hall", Username: "login"}})
	h.Check(t, err)
	_, err = f.Enrol(ctx, Enrolment{Code: hall, Secret: "x"})
	is(t, err, ErrCodeCancelled)
	is(t, try("login", false), ErrNameTaken)

	h.Check(t, f.fleet.Delete(ctx, "bob", "kitchen"))
	h.Equal(t, "state", f.show("kitchen").State, model.StateDeleted)
	is(t, try("kitchen", false), ErrNameRetired)
	_, err = f.fleet.NewCodes(ctx, "ann", []model.CodeRequest{{Name: "free", Uses: 1, Life: time.Hour}, {Name: "kitchen", Uses: 1, Life: time.Hour}})
	h.Fails(t, err, "1 of the names")
	h.Check(t, try("free", false)) // the refused batch has left nothing
	again, err := f.code(model.CodeRequest{Name: "kitchen", Reuse: true})
	h.Check(t, err)
	_, err = f.Enrol(ctx, Enrolment{Code: again, Secret: "y", ID: "drawn-by-the-api"})
	h.Check(t, err)
	h.Equal(t, "labels of the new holder", len(f.show("kitchen").Labels), 0)
	h.Equal(t, "history", f.story("kitchen"), "ann made a code for this name, device enrolled, bob deleted, ann made a code for this name, device enrolled")

	var states []string
	for after := ""; len(states) == 0 || after != ""; {
		page, err := f.fleet.Codes(ctx, after, 2)
		h.Check(t, err)
		states = append(states, column(page.Codes, func(c model.EnrolmentCode) string { return c.Name + ":" + c.State })...)
		after = page.Next
	}
	slices.Sort(states)
	h.Equal(t, "codes", fmt.Sprint(states), "[free:usable hall:cancelled hall:usable kitchen:used-up kitchen:used-up]")
}

func testReclaim(t *testing.T, f fixture) {
	ctx, old := t.Context(), f.named("kitchen", model.Labels{"site": "Oslo"})
	f.report(old, expiringIn(50))
	reclaim := func() string {
		code, err := f.fleet.Reclaim(ctx, "ann", "kitchen", time.Hour)
		h.Check(t, err)
		return code.Code
	}
	enrol := func(code, secret string) error {
		i, err := f.Enrol(ctx, Enrolment{Code: code, Secret: secret})
		if err == nil {
			h.Equal(t, "id, networks and state", fmt.Sprint(i.ID, " ", i.AllowFrom, " ", i.Disabled), "kitchen 192.0.2.0/24 false")
		}
		return err
	}
	_, err := f.fleet.Edit(ctx, "ann", "kitchen", model.Edit{AllowFrom: &[]string{"192.0.2.0/24"}})
	h.Check(t, err)
	first, second := reclaim(), reclaim()
	is(t, enrol(first, "new"), ErrCodeCancelled)
	h.Check(t, f.AddTokens(ctx, "kitchen", []Token{{"n", "v"}}, inAnHour()))
	h.Check(t, enrol(second, "new"))
	h.Check(t, enrol(second, "new")) // the reply was lost
	is(t, enrol(second, "another"), ErrCodeUsedUp)
	_, err = f.BySecret(ctx, "secret of kitchen")
	is(t, err, ErrNotFound)
	is(t, f.fleet.Report(ctx, old, model.Report{}), ErrDisabled)
	d := f.show("kitchen")
	h.Equal(t, "what is left", fmt.Sprint(f.values(), d.State, d.Labels), "[]unknownmap[site:Oslo]")

	early := reclaim()
	h.Check(t, f.fleet.SetDisabled(ctx, "bob", "kitchen", true))
	is(t, enrol(early, "newer"), ErrCodeCancelled)
	h.Check(t, enrol(reclaim(), "0"))
	for n := range 3 {
		i, err := f.BySecret(ctx, fmt.Sprint(n))
		h.Check(t, err)
		h.Check(t, f.SetSecret(ctx, i, fmt.Sprint(n+1)))
	}
	h.Equal(t, "history", f.story("kitchen"), "ann made a code for this name, device enrolled, ann changed allowfrom, ann made a reclaim code, "+
		"ann made a reclaim code, device reclaimed, ann made a reclaim code, bob disabled, ann made a reclaim code, device reclaimed, device enabled, device rotated the secret")
	_, err = f.fleet.Reclaim(ctx, "ann", "nobody", time.Hour)
	is(t, err, ErrNotFound)
}

func testEarlierReleases(t *testing.T, f fixture) {
	f.report(f.named("deleted", nil), expiringIn(5))
	f.named("disabled", nil)
	reclaim, err := f.fleet.Reclaim(t.Context(), "ann", "deleted", time.Hour)
	h.Check(t, err)
	code, err := f.code(model.CodeRequest{Labels: model.Labels{"batch": "7"}})
	h.Check(t, err)
	f.sql(`DELETE FROM installations WHERE id = 'deleted'`)
	f.sql(`UPDATE installations SET disabled = TRUE`)
	f.sql(`INSERT INTO installations (id, code, created) VALUES ('added', '` + codeID(code) + `', 1), ('` + orphansID + `', '', 1)`)

	h.Equal(t, "at once", f.ids(model.Filter{})+" "+string(f.show("disabled").State), "added disabled disabled")
	_, err = f.code(model.CodeRequest{Name: "deleted"})
	is(t, err, ErrNamePromised)
	_, err = f.Enrol(t.Context(), Enrolment{Code: reclaim.Code, Secret: "s"})
	is(t, err, ErrCodeCancelled)
	f.tend()
	h.Equal(t, "counts", fmt.Sprint(f.summary().States), "map[disabled:1 expired:0 expiring:0 failing:0 ok:0 silent:0 unknown:1]")
	h.Equal(t, "labels of the code", f.ids(model.Filter{Labels: []string{"batch=7"}}), "added")
	h.Contains(t, f.story("deleted")+f.story("disabled"), "unknown deleted", "unknown disabled")
}

// Two labels that each have more installations than a page looks at, and only the last in common.
func testBroadFilters(t *testing.T, f fixture) {
	f.named("z", model.Labels{"a": "1", "b": "1"})
	f.sql(fmt.Sprintf(`INSERT INTO fleet_tags WITH RECURSIVE numbers (n) AS (SELECT 100000 UNION ALL SELECT n + 1 FROM numbers WHERE n < %d)
		SELECT CASE WHEN n %% 2 = 0 THEN 'label:a=1' ELSE 'label:b=1' END, 'd' || n FROM numbers`, 100_010+2*candidatesPerPage))
	filter := model.Filter{Labels: []string{"a=1", "b=1"}, Limit: 50}
	page, err := f.fleet.List(t.Context(), filter)
	h.Check(t, err)
	h.Equal(t, "the first page is empty, and not the last", len(page.Devices) == 0 && page.Next != "", true)
	h.Equal(t, "all pages", f.ids(filter), "z")
}

func (f fixture) spend(budget model.Budget, id, token string, p Purpose) error {
	return f.fleet.Spend(f.t.Context(), budget, id, []Token{{"n", token}}, p)
}

func testBudget(t *testing.T, f fixture) {
	budget, renewal := model.Budget{Zone: 3, Installation: 2}, Purpose{Renewal: new(true)}
	for _, id := range []string{"a", "b", "c"} {
		f.named(id, nil)
	}
	h.Check(t, f.spend(budget, "a", "1", Purpose{}))
	f.fleet.NotePublish("a")
	f.tend()
	f.age(time.Hour)
	h.Check(t, f.spend(budget, "a", "2", Purpose{}))
	h.Check(t, f.spend(budget, "a", "1", Purpose{}))
	h.Fails(t, f.spend(budget, "a", "3", Purpose{}), "this installation has used its weekly budget of first issuances (2)")
	for _, token := range []string{"1", "2", "3"} {
		h.Check(t, f.spend(budget, "b", token, Purpose{OneAtATime: true}))
	}
	over, _ := errors.AsType[*OverBudgetError](f.spend(budget, "c", "1", Purpose{}))
	h.Contains(t, over.Error(), "the zone has used its weekly budget of first issuances (3)")
	h.Equal(t, "room, and the next try", fmt.Sprint(time.Until(over.Until).Round(time.Hour), over.Retry), "167h0m0s 1h0m0s")
	h.Equal(t, "use", fmt.Sprint(*f.summary().Budget), "{{0 0} 3 2}")

	for n := range dailyAllowance {
		h.Check(t, f.spend(budget, "c", fmt.Sprint("p", n), Purpose{Probe: true}))
		h.Check(t, f.spend(budget, "a", fmt.Sprint("r", n), renewal))
	}
	h.Fails(t, f.spend(budget, "c", "p", Purpose{Probe: true}), "25 probes")
	h.Fails(t, f.spend(budget, "a", "r", renewal), "25 renewals")
	h.Equal(t, "spent", f.show("c").Spent, model.Spent{Probes: 25, Waiting: true})

	f.age(day)
	h.Check(t, f.spend(budget, "a", "4", Purpose{})) // it does not report, and first published a day ago
	h.Equal(t, "spent", f.show("a").Spent, model.Spent{FirstIssuances: 2, Renewals: 1})
	a, err := f.ByLogin(t.Context(), "a")
	h.Check(t, err)
	f.report(a, expiringIn(80))
	h.Fails(t, f.spend(budget, "a", "5", Purpose{}), "first issuances")
	h.Fails(t, f.spend(budget, "c", "1", Purpose{}), "the zone")
	_, err = f.Import(t.Context(), []Installation{{ID: "imported"}})
	h.Check(t, err)
	h.Check(t, f.spend(budget, "imported", "1", Purpose{OneAtATime: true}))

	f.age(6*day - time.Hour)
	f.tend()
	h.Check(t, f.spend(budget, "c", "1", Purpose{}))
	h.Fails(t, f.spend(budget, "c", "2", Purpose{}), "the zone")
}

func testRaceForBudget(t *testing.T, f fixture) {
	nodes := []*Store{f.Store, f.reopen()}
	var granted atomic.Int32
	var wg sync.WaitGroup
	for n := range 20 {
		wg.Go(func() {
			err := nodes[n%2].fleet.Spend(context.Background(), model.Budget{Zone: 5}, fmt.Sprint(n), []Token{{"n", "v"}}, Purpose{})
			if err == nil {
				granted.Add(1)
			} else if _, over := errors.AsType[*OverBudgetError](err); !over {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	h.Equal(t, "granted by two nodes", granted.Load(), 5)
}

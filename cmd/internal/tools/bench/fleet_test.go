package bench

import (
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/restapi/admin"
	manage "github.com/certloop/certloop/restapi/fleet"
	"github.com/certloop/certloop/state/db"
	"github.com/certloop/certloop/state/model"
)

const million = 1_000_000

// onBothDatabases runs a benchmark with the name and location of an empty database of each kind.
func onBothDatabases(b *testing.B, run func(b *testing.B, kind, database string)) {
	b.Run("SQLite", func(b *testing.B) { run(b, "SQLite", newSQLite(b)) })
	b.Run("PostgreSQL", func(b *testing.B) { run(b, "PostgreSQL", h.StartPostgres(b).NewDatabase(b)) })
}

// Of each hundred installations one is failing, one expiring, two silent, one disabled and five unknown.
// The unknown ones all have the code "odd", so they have nothing in common with the code "even".
const fleetScript = `
INSERT INTO installations (id, code, created, disabled)
	WITH RECURSIVE numbers (n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n < 999999)
	SELECT 'd' || (10000000 + n), CASE WHEN n % 2 = 0 THEN 'even' ELSE 'odd' END, n, n % 100 = 4 FROM numbers;
INSERT INTO fleet
	SELECT id, created, code, disabled, FALSE, '{"site":"site-' || (created % 1000) || '"}',
		CASE WHEN state = 'unknown' THEN '' ELSE '{"version":"v1.2.3","certificates":[{"name":"web","domains":["' || id || '.{zone}"],"ok":'
			|| CASE WHEN state = 'failing' THEN 'false' ELSE 'true' END || ',"state":"valid","not_after":"'
			|| CASE WHEN state = 'expiring' THEN '{soon}' ELSE '{later}' END || '","issuer":"R11","served":"yes","rehearsal":"passed"}]}' END,
		CASE state WHEN 'unknown' THEN 0 WHEN 'silent' THEN {now} - 864000000 ELSE {now} END, {now}, {now},
		state, CASE WHEN state IN ('failing', 'expiring', 'silent') THEN state ELSE '' END,
		CASE state WHEN 'unknown' THEN 0 WHEN 'expiring' THEN {soon ms} ELSE {later ms} END,
		CASE WHEN disabled THEN 0 ELSE {now} + 259200000 END,
		CASE state WHEN 'failing' THEN 1000000000000000 + {later ms} WHEN 'expiring' THEN 2000000000000000 + {soon ms}
			WHEN 'silent' THEN 3000000000000000 + {later ms} ELSE 0 END
	FROM (SELECT id, created, code, disabled, CASE WHEN created % 100 = 0 THEN 'failing' WHEN created % 100 = 1 THEN 'expiring'
		WHEN created % 100 IN (2, 3) THEN 'silent' WHEN disabled THEN 'disabled' WHEN created % 100 IN (5, 7, 9, 11, 13) THEN 'unknown'
		ELSE 'ok' END AS state FROM installations) AS i;
INSERT INTO fleet_tags SELECT 'code:' || code, id FROM fleet;
INSERT INTO fleet_tags SELECT 'is:' || conditions, id FROM fleet WHERE conditions <> '';
INSERT INTO fleet_tags SELECT 'label:site=site-' || (created % 1000), id FROM fleet;
INSERT INTO fleet_tags SELECT 'state:' || state, id FROM fleet;
INSERT INTO fleet_tags SELECT 'text:site-' || (created % 1000), id FROM fleet;
INSERT INTO fleet_counts SELECT 0, state, count(*) FROM fleet GROUP BY state;
INSERT INTO fleet_counts SELECT expires / 86400000, '', count(*) FROM fleet WHERE expires > 0 AND NOT disabled GROUP BY expires / 86400000;
INSERT INTO fleet_spending SELECT id, 'first', '', {now} FROM fleet WHERE id < 'd10010000';
INSERT INTO fleet_spending SELECT id, 'waiting', '', {now} FROM fleet WHERE id >= 'd10990000'`

// addMillion writes the rows that a million enrolments and reports would, which would take too long.
func addMillion(b *testing.B, database string) {
	driver, location := "pgx", database
	if !db.IsPostgres(database) {
		driver, location = "sqlite", database+"?_pragma=cache_size(-1000000)&_pragma=synchronous(OFF)"
	}
	conn, err := sql.Open(driver, location)
	h.Check(b, err)
	defer conn.Close()
	now := time.Now().UTC().Truncate(time.Second)
	soon, later := now.AddDate(0, 0, 10), now.AddDate(0, 0, 60)
	millis := func(t time.Time) string { return fmt.Sprint(t.UnixMilli()) }
	_, err = conn.ExecContext(b.Context(), strings.NewReplacer("{zone}", lab.Zone, "{now}", millis(now),
		"{soon}", soon.Format(time.RFC3339), "{soon ms}", millis(soon), "{later}", later.Format(time.RFC3339), "{later ms}", millis(later),
	).Replace(fleetScript))
	h.Check(b, err)
}

func BenchmarkFleet(b *testing.B) { onBothDatabases(b, browseMillion) }

func browseMillion(b *testing.B, kind, database string) {
	const rounds = 5
	store, err := db.Open(b.Context(), database)
	h.Check(b, err)
	defer store.Close()
	addMillion(b, database)
	installations := manage.New(manage.Options{Store: store, Zone: lab.Zone, Budget: model.Budget{Zone: 10_000}})

	first := inTurns(rounds, func() float64 {
		return timed(func() {
			sum, err := installations.Summary(b.Context())
			h.Check(b, err)
			h.Equal(b, "the first screen", fmt.Sprint(sum.Total, len(sum.Attention), sum.Attention[0].State, sum.Budget.Used), fmt.Sprint(million, 20, model.StateFailing, 10_000))
		})
	})
	var pages []float64
	for _, c := range []struct {
		filter model.Filter
		rows   int
	}{
		{model.Filter{}, 50},
		{model.Filter{After: "d10999000"}, 50},
		{model.Filter{Limit: 1000}, 1000},
		{model.Filter{Expiring: true}, 50},
		{model.Filter{Failing: true, After: "d10900000"}, 50},
		{model.Filter{Silent: true, Code: "odd"}, 50},
		{model.Filter{State: model.StateDisabled}, 50},
		{model.Filter{State: model.StateExpired}, 0},
		{model.Filter{Labels: []string{"site=site-777"}, State: model.StateOK, Code: "odd"}, 50},
		{model.Filter{Search: "d1098765"}, 10},
		{model.Filter{Search: "SITE-42"}, 50},
		{model.Filter{Search: "d"}, 50},
		// The worst: broad conditions with nothing in common.
		{model.Filter{State: model.StateUnknown, Code: "even"}, 0},
		{model.Filter{State: model.StateOK, Code: "even", Silent: true, Failing: true, Expiring: true}, 0},
		{model.Filter{Search: "d", State: model.StateUnknown, Code: "even"}, 0},
	} {
		took := inTurns(rounds, func() float64 {
			return timed(func() {
				page, err := installations.List(b.Context(), c.filter)
				h.Check(b, err)
				h.Equal(b, fmt.Sprintf("rows for %+v", c.filter), len(page.Devices), c.rows)
				if c.filter.State != "" && c.rows > 0 {
					h.Equal(b, "state", page.Devices[0].State, c.filter.State)
				}
			})
		})
		if testing.Verbose() {
			b.Logf("%s for %+v", seconds(took[0]), c.filter)
		}
		pages = append(pages, took[0])
	}
	draw := logInToPage(b, admin.Options{Zone: lab.Zone, Store: store, Fleet: installations})
	drawn := inTurns(rounds,
		func() float64 { return draw("/", "of 1,000,000 devices") },
		func() float64 { return draw("/devices?failing=true", "Next page") })
	work := "a million installations on " + kind
	report(b,
		row{work: work + ": the first screen", unit: seconds, ours: first[0], target: under(0.2)},
		row{work: work + ": the first screen, as HTML", unit: seconds, ours: drawn[0], target: under(0.2)},
		row{work: work + ": the failing ones, as HTML", unit: seconds, ours: drawn[1], target: under(0.2)},
		row{work: work + ": a filtered page, median", unit: seconds, ours: median(pages)},
		row{work: work + ": a filtered page, the slowest", unit: seconds, ours: slices.Max(pages), target: under(0.2)})
}

package bench

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/state/db"
)

const (
	reportsPerSecond = 1000
	reportRounds     = 5
	reportRound      = 1500 * time.Millisecond
)

func BenchmarkReports(b *testing.B) { onBothDatabases(b, publishAmidReports) }

func publishAmidReports(b *testing.B, kind, database string) {
	publishers, reporters := newFleet(b, database, 1000), newFleet(b, database, 3000)
	api, _, _ := startService(b, database)
	store, err := db.Open(b.Context(), database)
	h.Check(b, err)
	defer store.Close()

	before, err := store.Head(b.Context())
	h.Check(b, err)
	rates := []float64{reporters.reportDuring(b, api, func() { time.Sleep(3 * time.Second) })}
	after, err := store.Head(b.Context())
	h.Check(b, err)

	var rows []row
	for _, clients := range []int{1, publishClients} {
		alone := func() float64 { return publishers.p99(b, api, clients) }
		amid := func() (p99 float64) {
			rates = append(rates, reporters.reportDuring(b, api, func() { p99 = alone() }))
			return p99
		}
		p99 := inTurns(reportRounds, amid, alone)
		work := fmt.Sprintf("publishing on %s amid 1,000 reports a second, clients: %d: p99", kind, clients)
		rows = append(rows, row{work, seconds, p99[0], "without reports", p99[1], atMost(1.5).ofPeer()})
	}
	report(b, append(rows,
		row{work: "reports on " + kind + ": the rate in the slowest round", unit: perSecond, ours: slices.Min(rates)},
		row{work: "reports on " + kind + ": changes sent to the name servers", unit: plain, ours: float64(after.Revision - before.Revision), target: atMost(0)})...)
}

// p99 has each client publish one token after another for a round.
func (f *fleet) p99(b *testing.B, api string, clients int) float64 {
	var mu sync.Mutex
	var took []float64
	end := time.Now().Add(reportRound)
	inParallel(b, clients, clients, func(int) (err error) {
		for err == nil && time.Now().Before(end) {
			one := timed(func() { err = f.publish(api) })
			mu.Lock()
			took = append(took, one)
			mu.Unlock()
		}
		return err
	})
	return quantile(took, 0.99)
}

// reportDuring sends reports on schedule, however long the replies take, while work runs.
// It returns how many a second were stored.
func (f *fleet) reportDuring(b *testing.B, api string, work func()) float64 {
	var group errgroup.Group
	group.SetLimit(500)
	var stored atomic.Int64
	start := time.Now()
	stop := h.Background(b, func(ctx context.Context) {
		for n := 0; ctx.Err() == nil; n++ {
			time.Sleep(time.Until(start.Add(time.Duration(n) * time.Second / reportsPerSecond)))
			group.Go(func() error {
				defer stored.Add(1)
				return f.report(api)
			})
		}
	})
	work()
	stop()
	h.Check(b, group.Wait())
	return float64(stored.Load()) / time.Since(start).Seconds()
}

// report sends the next installation's. One in ten tells of a new expiry, and one in fifty of a fault.
func (f *fleet) report(api string) error {
	turn := int(f.turn.Add(1))
	i, days := f.installations[turn%len(f.installations)], 60
	if turn%10 == 0 {
		days += turn / len(f.installations)
	}
	expires := time.Now().Truncate(time.Hour).AddDate(0, 0, days)
	body := fmt.Sprintf(`{"version":"v1.2.3","certificates":[{"name":"web","domains":["%s.%s"],"ok":%t,"state":"valid",`+
		`"not_before":%q,"not_after":%q,"issuer":"R11","served":"yes","rehearsal":"passed"}]}`,
		i.id, lab.Zone, turn%49 != 0, expires.AddDate(0, 0, -90).Format(time.RFC3339), expires.Format(time.RFC3339))
	req, err := http.NewRequest(http.MethodPut, api+"/v1/report", strings.NewReader(body))
	if err != nil {
		return err
	}
	req.Header.Set("Authorization", "Bearer "+i.secret)
	resp, err := f.client.Do(req)
	if err != nil {
		return err
	}
	if resp.StatusCode != http.StatusNoContent {
		err = fmt.Errorf("a report: %s", resp.Status)
	}
	return errors.Join(err, resp.Body.Close())
}

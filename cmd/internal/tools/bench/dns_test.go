package bench

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
)

func BenchmarkDNS(b *testing.B) {
	const names = 10_000
	dnsperf, database := h.Need(b, "dnsperf"), newSQLite(b)
	f := newFleet(b, database, names)
	api, ours, _ := startService(b, database)
	inParallel(b, 64, names, func(int) error { return f.publish(api) })

	var zone, queries strings.Builder
	for _, i := range f.installations {
		fmt.Fprintf(&zone, "%s. TXT %q\n", i.challengeName(), newToken())
		fmt.Fprintln(&queries, i.challengeName(), "TXT")
	}
	knot := h.Knot{Address: h.Address(b), Zone: lab.Zone, Records: zone.String()}
	knot.Start(b)
	file := h.Write(b, filepath.Join(b.TempDir(), "queries"), queries.String())

	load := func(address string) func() float64 {
		h.Equal(b, "tokens at a name", len(h.TXT(b, address, f.installations[names-1].challengeName())), 1)
		return func() float64 {
			output := h.Start(b, dnsperf, "-s", "127.0.0.1", "-p", h.Port(address), "-d", file, "-c", "8", "-q", "100", "-l", "1", "-t", "1").Expect(0).Output()
			h.Equal(b, "replies that are NOERROR", numberAfter(b, output, "NOERROR"), numberAfter(b, output, "Queries completed:"))
			return numberAfter(b, output, "Queries per second:")
		}
	}
	rate := inTurns(7, load(ours), load(knot.Address))
	report(b, row{"TXT queries over UDP, 10,000 names", perSecond, rate[0], "Knot", rate[1], atLeast(0.95).ofPeer()})
}

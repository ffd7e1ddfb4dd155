package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
)

func BenchmarkFootprint(b *testing.B) {
	const certificates = 10
	certloop, dir := binaries.Path(b, "certloop"), b.TempDir()
	agent := h.Start(b, certloop, "run", "--config", deviceConfig(b, startLab(b, lab.PebbleOptions{OCSP: true}), dir, certificates, 2))
	for c := range certificates {
		agent.Await("a staple", func() error {
			_, err := os.Stat(filepath.Join(dir, "state", "live", fmt.Sprint("c", c), "ocsp.der"))
			return err
		})
	}
	time.Sleep(3 * time.Second) // the idling that is measured
	report(b,
		row{work: "size of `certloop`, stripped", unit: megabytes, ours: float64(len(h.Read(b, certloop))), target: under(20 * megabyte)},
		row{work: "memory of the idle agent, 10 certificates", unit: mebibytes, ours: memoryOf(b, agent, resident), target: under(30 * mebibyte)})
}

// growth is the cost of getting certificates from empty state, and of a run that finds nothing due.
type growth struct{ issue, recheck cost }

func growthTo(b *testing.B, certificates int) (g growth) {
	dir := b.TempDir()
	once := []string{binaries.Path(b, "certloop"), "run", "--once", "--config", deviceConfig(b, startLab(b, lab.PebbleOptions{}), dir, certificates, 1)}
	g.issue = costOf(b, once)
	live, err := filepath.Glob(filepath.Join(dir, "state", "live", "*", "fullchain.pem"))
	h.Check(b, err)
	h.Equal(b, "certificates", len(live), certificates)
	g.recheck.wall = inTurns(3, func() float64 { return costOf(b, once).wall })[0]
	return g
}

func BenchmarkScaling(b *testing.B) {
	// The small device goes before and after the large one, which is too slow to repeat.
	before, large, after := growthTo(b, 100), growthTo(b, 1000), growthTo(b, 100)
	compare := func(work string, u unit, figure func(growth) float64) row {
		return row{"1,000 certificates: " + work, u, figure(large), "100 certificates", (figure(before) + figure(after)) / 2, atMost(10).ofPeer()}
	}
	report(b,
		compare("time to issue all", seconds, func(g growth) float64 { return g.issue.wall }),
		compare("the agent's CPU time for that", seconds, func(g growth) float64 { return g.issue.cpu }),
		compare("its peak memory", mebibytes, func(g growth) float64 { return g.issue.peak }),
		compare("a run with nothing due", seconds, func(g growth) float64 { return g.recheck.wall }))
}

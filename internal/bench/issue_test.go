package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/lab"
)

var binaries h.Binaries

func TestMain(m *testing.M) {
	defer binaries.Remove()
	m.Run()
}

func BenchmarkIssue(b *testing.B) {
	for _, names := range []int{1, 10} {
		b.Run(fmt.Sprint(names), func(b *testing.B) {
			l, err := lab.Start(b.Context(), lab.Options{Dir: b.TempDir(), Pebble: lab.PebbleOptions{OCSP: true}})
			h.Check(b, err)
			defer l.Close()
			var domains []string
			for n := range names {
				domains = append(domains, fmt.Sprintf(`"n%d.{installation}"`, n))
			}
			config := h.Write(b, filepath.Join(l.Dir, "c.toml"), l.DeviceConfig()+"[[certificate]]\nname = \"web\"\ndomains = ["+strings.Join(domains, ",")+"]\n")
			certloop := binaries.Path(b, "certloop")
			var took []time.Duration
			for b.Loop() {
				h.Check(b, os.RemoveAll(filepath.Join(l.Dir, "state")))
				start := time.Now()
				h.Start(b, certloop, "run", "--once", "--config", config).Expect(0, "installed")
				took = append(took, time.Since(start))
			}
			slices.Sort(took)
			b.ReportMetric(took[len(took)/2].Seconds(), "s")
		})
	}
}

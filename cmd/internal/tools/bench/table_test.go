package bench

import (
	"fmt"
	"math"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

// unit writes a figure for people.
type unit func(float64) string

const (
	mebibyte = 1 << 20
	megabyte = 1e6
)

func plain(v float64) string     { return rounded(v) }
func times(v float64) string     { return rounded(v) + "×" }
func perSecond(v float64) string { return rounded(v) + "/s" }
func mebibytes(v float64) string { return rounded(v/mebibyte) + " MiB" }
func megabytes(v float64) string { return rounded(v/megabyte) + " MB" }
func percent(v float64) string   { return rounded(100*v) + "%" }

func seconds(v float64) string {
	if v < 0.1 {
		return rounded(1000*v) + " ms"
	}
	return rounded(v) + " s"
}

// rounded keeps three significant digits, and groups thousands.
func rounded(v float64) string {
	v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'e', 2, 64), 64)
	s := strconv.FormatFloat(v, 'f', -1, 64)
	for at := len(s) - 3; v >= 1000 && at > 0; at -= 3 {
		s = s[:at] + "," + s[at:]
	}
	return s
}

// target bounds certloop's figure or, if it is relative, the ratio to the peer's. The zero value is no target.
type target struct {
	sign     string
	bound    float64
	relative bool
}

func atLeast(bound float64) target { return target{sign: "≥", bound: bound} }
func atMost(bound float64) target  { return target{sign: "≤", bound: bound} }
func under(bound float64) target   { return target{sign: "<", bound: bound} }

func (t target) ofPeer() target { return target{t.sign, t.bound, true} }

func (t target) metBy(v float64) bool {
	return t.sign == "≥" && v >= t.bound || t.sign == "≤" && v <= t.bound || t.sign == "<" && v < t.bound
}

// row is one comparison. It has no peer if that has no name.
type row struct {
	work     string
	unit     unit
	ours     float64
	peerName string
	peer     float64
	target   target
}

func (r row) cells() []string {
	peer, ratio, goal, verdict := "", "", "", ""
	if r.peerName != "" {
		peer, ratio = r.peerName+": "+r.unit(r.peer), times(r.ours/r.peer)
	}
	if r.target.sign != "" {
		judged, write := r.ours, r.unit
		if r.target.relative {
			judged, write = r.ours/r.peer, times
		}
		if goal, verdict = r.target.sign+" "+write(r.target.bound), "**missed**"; r.target.metBy(judged) && !math.IsInf(judged, 0) {
			verdict = "met"
		}
	}
	return []string{r.work, r.unit(r.ours), peer, ratio, goal, verdict}
}

type table []row

// report adds rows to the table. A benchmark's own time is mostly set-up, so it shows only as how long the subject took.
func report(b *testing.B, rows ...row) {
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(b.Elapsed().Seconds(), "s")
	results = append(results, rows...)
}

func (t table) markdown() string {
	text := "| work | certloop | peer | ratio | target | result |\n| --- | --- | --- | --- | --- | --- |\n"
	for _, r := range t {
		text += "| " + strings.Join(r.cells(), " | ") + " |\n"
	}
	return text + "\n" + hardware()
}

func hardware() string {
	find := func(pattern string, text []byte) string {
		if m := regexp.MustCompile(pattern).FindSubmatch(text); m != nil {
			return string(m[1])
		}
		return "unknown"
	}
	inFile := func(path, pattern string) string {
		text, _ := os.ReadFile(path)
		return find(pattern, text)
	}
	version := func(command string) string {
		text, _ := exec.Command("sh", "-c", `PATH=$PATH:/usr/sbin; `+command).CombinedOutput()
		return find(`\b(\d+\.\d+(\.\d+)?)`, text)
	}
	memory, _ := strconv.ParseFloat(inFile("/proc/meminfo", `MemTotal:\s*(\d+)`), 64)
	return fmt.Sprintf("Hardware: %d cores of %s (%s), %.0f GiB of memory. %s, %s.\n"+
		"Programs: certbot %s, Knot %s, nginx %s, OpenSSL %s, PostgreSQL %s, cfssl %s, lego %s, certmagic %s.\n",
		runtime.NumCPU(), inFile("/proc/cpuinfo", `model name\s*: (.*)`), runtime.GOARCH, memory/(1<<20),
		inFile("/etc/os-release", `PRETTY_NAME="(.*)"`), runtime.Version(),
		version("certbot --version"), version("knotd -V"), version("nginx -v"), version("openssl version"), version("psql -V"), cfsslVersion[1:],
		inFile("peers/go.mod", `lego/v4 v(\S+)`), inFile("peers/go.mod", `certmagic v(\S+)`))
}

// replaceTable puts text between a document's two marks.
func replaceTable(path, text string) error {
	const opening, closing = "<!-- figures -->\n", "<!-- end of figures -->\n"
	old, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	before, rest, _ := strings.Cut(string(old), opening)
	_, after, ok := strings.Cut(rest, closing)
	if !ok {
		return fmt.Errorf("%s: expected the lines %q and %q", path, opening, closing)
	}
	return os.WriteFile(path, []byte(before+opening+text+closing+after), 0o644)
}

func TestRowsAreJudgedByTheirTargets(t *testing.T) {
	for want, r := range map[string]row{
		"a|75,000/s|p: 100,000/s|0.75×|≥ 0.75×|met": {"a", perSecond, 75000, "p", 1e5, atLeast(0.75).ofPeer()},
		"b|1,490/s|||≥ 1,500/s|**missed**":          {"b", perSecond, 1491, "", 0, atLeast(1500)},
		"c|30 MiB|||< 30 MiB|**missed**":            {"c", mebibytes, 30 * mebibyte, "", 0, under(30 * mebibyte)},
		"d|50 ms|p: 2 s|0.025×|≤ 0.5 s|met":         {"d", seconds, 0.05, "p", 2, atMost(0.5)},
		"e|1|p: 2|0.5×||":                           {"e", plain, 1, "p", 2, target{}},
	} {
		h.Equal(t, "row", strings.Join(r.cells(), "|"), want)
	}
}

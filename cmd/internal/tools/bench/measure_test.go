package bench

import (
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
)

func quantile(samples []float64, q float64) float64 {
	return slices.Sorted(slices.Values(samples))[int(math.Ceil(q*float64(len(samples))))-1]
}

func median(samples []float64) float64 { return quantile(samples, 0.5) }

// inTurns runs the contestants one after another, round after round, so that all meet the same disturbances,
// and returns the median figure of each.
func inTurns(rounds int, contestants ...func() float64) []float64 {
	samples := make([][]float64, len(contestants))
	for range rounds {
		for n, run := range contestants {
			samples[n] = append(samples[n], run())
		}
	}
	medians := make([]float64, len(contestants))
	for n := range samples {
		medians[n] = median(samples[n])
	}
	return medians
}

func timed(work func()) float64 {
	start := time.Now()
	work()
	return time.Since(start).Seconds()
}

// cost is what a program took from start to exit, in seconds and bytes.
type cost struct{ wall, cpu, peak float64 }

// costOf runs a program, which must succeed and write every one of the parts.
func costOf(b *testing.B, command []string, parts ...string) (c cost) {
	b.Helper()
	p := h.Start(b, tool(b, "worker"), append([]string{"measure"}, command...)...)
	defer p.Kill()
	if p.Wait() != 0 {
		output := p.Output()
		b.Fatalf("%s has failed; its output ends:\n%s", command, output[max(0, len(output)-4000):])
	}
	_, err := fmt.Sscan(p.Expect(0, parts...).Stdout.String(), &c.wall, &c.cpu, &c.peak)
	h.Check(b, err)
	return c
}

// numberAfter returns the number that follows label in text.
func numberAfter(b *testing.B, text, label string) (n float64) {
	b.Helper()
	_, rest, _ := strings.Cut(text, label)
	if _, err := fmt.Sscan(rest, &n); err != nil {
		b.Fatalf("expected a number after %q in:\n%s", label, text)
	}
	return n
}

// The kinds of a running process's memory.
const (
	resident     = "VmRSS:"
	peakResident = "VmHWM:"
)

// memoryOf returns bytes.
func memoryOf(b *testing.B, p *h.Process, kind string) float64 {
	b.Helper()
	return 1024 * numberAfter(b, string(h.Read(b, fmt.Sprintf("/proc/%d/status", p.Cmd.Process.Pid))), kind)
}

// cpuTime returns the seconds that running processes have used.
func cpuTime(b *testing.B, processes ...*h.Process) float64 {
	b.Helper()
	var nanoseconds float64
	for _, p := range processes {
		threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.Cmd.Process.Pid))
		h.Check(b, err)
		h.Equal(b, "the kernel keeps scheduler statistics", len(threads) > 0, true)
		for _, path := range threads {
			nanoseconds += numberAfter(b, string(h.Read(b, path)), "")
		}
	}
	return nanoseconds / 1e9
}

// idleShare returns the share of one core that a process uses while it is left alone for d.
func idleShare(b *testing.B, p *h.Process, d time.Duration) float64 {
	b.Helper()
	before := cpuTime(b, p)
	time.Sleep(d)
	return (cpuTime(b, p) - before) / d.Seconds()
}

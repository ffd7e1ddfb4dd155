package ca

import (
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
)

func TestPacer(t *testing.T) {
	const ms = time.Millisecond
	start := time.Now()
	type complaint struct{ at, retryAfter time.Duration }
	for name, test := range map[string]struct {
		complaints []complaint
		accepted   int           // requests after the complaints
		at         time.Duration // when two requests are to be sent
		wait, gap  time.Duration // before the first, and between the two
	}{
		"no complaint":                      {},
		"a complaint":                       {complaints: []complaint{{}}, wait: time.Second, gap: 200 * ms},
		"with Retry-After":                  {complaints: []complaint{{0, 3 * time.Second}}, wait: 3 * time.Second, gap: 200 * ms},
		"one burst counts once":             {complaints: []complaint{{}, {at: ms}, {at: 2 * ms}}, at: 2 * ms, wait: time.Second, gap: 200 * ms},
		"a short wait does not end a long":  {complaints: []complaint{{0, 5 * time.Second}, {}}, wait: 5 * time.Second, gap: 200 * ms},
		"a second burst doubles the gap":    {complaints: []complaint{{}, {at: 2 * time.Second}}, at: 3 * time.Second, gap: 400 * ms},
		"the gap has a limit":               {complaints: []complaint{{}, {at: 2000 * ms}, {at: 4000 * ms}, {at: 6000 * ms}, {at: 8000 * ms}}, at: time.Minute, gap: time.Second},
		"an accepted request shortens it":   {complaints: []complaint{{}}, accepted: 1, at: time.Second, gap: 196 * ms},
		"an old complaint no longer counts": {complaints: []complaint{{}}, at: 6 * time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			var p pacer
			for _, c := range test.complaints {
				p.slowDown(start.Add(c.at), c.retryAfter)
			}
			for range test.accepted {
				p.speedUp()
			}
			now := start.Add(test.at)
			h.Equal(t, "the wait", p.take(now), test.wait)
			if test.wait > 0 {
				now = now.Add(test.wait)
				h.Equal(t, "a further wait", p.take(now), 0)
			}
			h.Equal(t, "the gap", p.take(now), test.gap)
			h.Equal(t, "spacing", p.isSpacing(), test.gap > 0)
		})
	}
}

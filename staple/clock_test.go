package staple

import (
	"sync/atomic"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// Whichever of Run's looks at the clock is the last wrong one, it must not spin until the clock gets there.
func TestClockSetBackInTheMiddleOfARound(t *testing.T) {
	for wrong := range int32(5) {
		onFakeTime(t, func(f *fixture) {
			var ahead, looks atomic.Int32
			c := New(Options{Transport: f, Now: func() time.Time {
				// Fake time stands still during a spin, so only a clock that catches up can end one.
				if ahead.Add(-1) >= 0 || looks.Add(1) > 10_000 {
					return time.Now().Add(30 * day)
				}
				return time.Now()
			}})
			defer c.Close()
			e := testpki.Must(c.Add(Certificate{Leaf: f.leaf, Issuer: f.ca.Cert}))
			ahead.Store(wrong)
			defer h.Background(f.t, c.Run)()
			f.pass(time.Second)
			h.Equal(f.t, "few looks at the clock", looks.Load() < 1000, true)
			h.Equal(f.t, "state", e.Status().State, Good)
		})
	}
}

package wait

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestUntilFollowsTheWallClock(t *testing.T) {
	for name, test := range map[string]struct{ jump, most time.Duration }{
		"no jump": {0, 24 * time.Minute}, "suspend": {23*time.Minute + 30*time.Second, time.Minute + glance}, "set back": {-time.Minute, time.Minute + glance},
	} {
		synctest.Test(t, func(t *testing.T) {
			var offset atomic.Int64
			now, start := func() time.Time { return Now().Add(time.Duration(offset.Load())) }, time.Now()
			time.AfterFunc(time.Minute, func() { offset.Store(int64(test.jump)) })
			Until(t.Context(), now, start.Add(24*time.Minute), nil)
			if took := time.Since(start); took < test.most-2*glance || took > test.most {
				t.Errorf("%s: waited %s", name, took)
			}
		})
	}
}

func TestUntilDistrustsAFarTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		if Until(t.Context(), Now, start.AddDate(1, 0, 0), nil); time.Since(start) != time.Hour {
			t.Errorf("waited %s", time.Since(start))
		}
	})
}

func TestBackoff(t *testing.T) {
	for n, want := range map[int]time.Duration{1: time.Second, 3: 4 * time.Second, 1 << 30: time.Minute} {
		if got := Backoff(n, time.Second, time.Minute); got < want || got > want+want/4 {
			t.Errorf("failure %d: got %s", n, got)
		}
	}
}

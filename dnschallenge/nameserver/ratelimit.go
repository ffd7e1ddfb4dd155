package nameserver

import (
	"hash/maphash"
	"net"
	"sync/atomic"
	"time"
)

const limiterSlots = 1 << 16

// limiter counts UDP responses for each source network and second, so that forged queries cannot turn the
// server on a victim. Its table has a fixed size; networks that share a slot share a limit.
type limiter struct {
	rate     uint64
	loopback bool
	seed     maphash.Seed
	start    time.Time
	slots    []atomic.Uint64 // the second in the upper half, the count in the lower
}

func newLimiter(rate int, loopback bool) *limiter {
	if rate <= 0 {
		return nil
	}
	return &limiter{uint64(rate), loopback, maphash.MakeSeed(), time.Now(), make([]atomic.Uint64, limiterSlots)}
}

// admit counts a query. Of those over the limit, every second one slips through as a truncated reply,
// so that a real resolver in a forged network gets its answer over TCP.
func (l *limiter) admit(from net.Addr, now time.Time) (allowed, slip bool) {
	if l == nil {
		return true, false
	}
	address := addrPort(from).Addr()
	if address.IsLoopback() && !l.loopback {
		return true, false
	}
	network := address.As16()
	if address.Is4() {
		network[15] = 0 // a /24
	} else {
		clear(network[7:]) // a /56
	}
	slot, second := &l.slots[maphash.Comparable(l.seed, network)%limiterSlots], uint64(now.Sub(l.start)/time.Second)
	for {
		old := slot.Load()
		next := old + 1
		if old>>32 < second {
			next = second<<32 | 1
		}
		if slot.CompareAndSwap(old, next) {
			count := next & (1<<32 - 1)
			return count <= l.rate, count%2 == 0
		}
	}
}

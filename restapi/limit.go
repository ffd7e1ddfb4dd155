package restapi

import (
	"cmp"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/certloop/certloop/internal/ipnet"
)

const (
	burstSeconds = 10
	maxTracked   = 100_000
)

// RateLimit is a number of requests a second. Ten seconds' worth may come at once.
type RateLimit struct {
	PerSecond int  // 0 is off
	Loopback  bool // requests straight from loopback count too
}

// limiter keeps a bucket for each recent key. Keys that have been idle for a whole generation are forgotten.
type limiter struct {
	RateLimit
	mu            sync.Mutex
	young, old    map[string]*rate.Limiter
	generationEnd time.Time
}

func newLimiter(l RateLimit) *limiter { return &limiter{RateLimit: l} }

// network is what an address is limited as: one IPv6 client has a whole /64.
func network(address netip.Addr) string { return ipnet.Client(address).String() }

func (l *limiter) admit(key string, r request, what string) error {
	if l.PerSecond == 0 || r.direct && !l.Loopback || l.allow(key) {
		return nil
	}
	return refuse(http.StatusTooManyRequests, "too many requests from this "+what).retryIn(time.Second)
}

func (l *limiter) allow(key string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if now.After(l.generationEnd) || len(l.young) >= maxTracked {
		l.old, l.young, l.generationEnd = l.young, map[string]*rate.Limiter{}, now.Add(burstSeconds*time.Second)
	}
	bucket := cmp.Or(l.young[key], l.old[key])
	if bucket == nil {
		bucket = rate.NewLimiter(rate.Limit(l.PerSecond), burstSeconds*l.PerSecond)
	}
	l.young[key] = bucket
	return bucket.AllowN(now, 1)
}

// concurrencyLimiter counts the requests that each client has under way.
type concurrencyLimiter struct {
	limit int // 0 is off

	mu       sync.Mutex
	underWay map[string]int
}

func newConcurrencyLimiter(limit int) *concurrencyLimiter {
	return &concurrencyLimiter{limit: limit, underWay: map[string]int{}}
}

// enter reports whether there is room for another request. If so, leave must follow.
func (l *concurrencyLimiter) enter(client string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.limit > 0 && l.underWay[client] >= l.limit {
		return false
	}
	l.underWay[client]++
	return true
}

func (l *concurrencyLimiter) leave(client string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.underWay[client]--
	if l.underWay[client] == 0 {
		delete(l.underWay, client)
	}
}

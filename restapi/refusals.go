package restapi

import (
	"cmp"
	"log/slog"
	"sync/atomic"

	"golang.org/x/time/rate"
)

// How many refusals are logged a second. Ten seconds' worth may come at once.
const (
	refusalsPerAddress = 2
	refusalsInAll      = 50
)

// refusalLog logs requests that were refused for their credentials. Anybody can send those, so the rate is limited:
// for each address first, so that one guesser cannot hide the others.
type refusalLog struct {
	logger    *slog.Logger
	byAddress *limiter
	inAll     *rate.Limiter
	unlogged  atomic.Int64
}

func newRefusalLog(logger *slog.Logger) *refusalLog {
	return &refusalLog{
		logger:    logger,
		byAddress: newLimiter(RateLimit{PerSecond: refusalsPerAddress}),
		inAll:     rate.NewLimiter(refusalsInAll, burstSeconds*refusalsInAll),
	}
}

// add logs nothing that the client wrote: a path can hold an enrolment code, and a user name a misplaced password.
func (l *refusalLog) add(r request, p *problem) {
	if !l.byAddress.allow(network(r.from)) || !l.inAll.Allow() {
		l.unlogged.Add(1)
		return
	}
	attrs := []slog.Attr{
		slog.String("from", r.from.String()),
		slog.String("route", r.Pattern),
		slog.String("reason", cmp.Or(p.reason, p.Detail)),
	}
	if p.installation != "" {
		attrs = append(attrs, slog.String("installation", p.installation))
	}
	if n := l.unlogged.Swap(0); n > 0 {
		attrs = append(attrs, slog.Int64("unlogged", n))
	}
	l.logger.LogAttrs(r.Context(), slog.LevelWarn, "refused a login", attrs...)
}

package acme

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/certloop/certloop/internal/wait"
)

const (
	// A hook that may stop the web server, and a validation that needs that server, wait at most this long for
	// each other. It is less than a hook's usual time limit, since a hook may itself ask for another certificate's renewal.
	downtimeWait = 45 * time.Second

	// A validation takes one unit of the semaphore, and a hook takes all of them.
	allServerUsers = 1 << 30
)

// downtime keeps a BeforeValidation, which may stop the web server, apart from the validations that need that server.
type downtime struct{ users *semaphore.Weighted }

func newDowntime() downtime { return downtime{semaphore.NewWeighted(allServerUsers)} }

// begin waits until no validation needs the server. Later validations wait until end is called.
func (d downtime) begin(ctx context.Context) (end func()) { return d.take(ctx, allServerUsers) }

// holdOff waits until the server is back, and has the next downtime wait for release.
func (d downtime) holdOff(ctx context.Context) (release func()) { return d.take(ctx, 1) }

func (d downtime) take(ctx context.Context, users int64) (release func()) {
	ctx, cancel := wait.Within(ctx, downtimeWait)
	defer cancel()
	if d.users.Acquire(ctx, users) != nil {
		return func() {}
	}
	return func() { d.users.Release(users) }
}

// HoldOffHooks waits, for a limited time, until no certificate is between its BeforeValidation and its
// AfterValidation, and delays the next BeforeValidation until release is called.
func (i *Issuer) HoldOffHooks(ctx context.Context) (release func()) { return i.downtime.holdOff(ctx) }

// needsServer reports whether the CA will connect to this machine.
func (r Request) needsServer() bool {
	return slices.ContainsFunc(r.Methods, func(m Method) bool {
		return slices.Contains(m.Challenges, HTTP01) || slices.Contains(m.Challenges, TLSALPN01)
	})
}

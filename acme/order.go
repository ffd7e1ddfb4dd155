package acme

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// RFC 8555 gives the order list no order, so this many are read from each end.
const listedFromEachEnd = 20

// findOrder is step 5.
func (r *run) findOrder(ctx context.Context) (outcome, error) {
	var err error
	if r.key, err = r.usableNextKey(); err != nil {
		return outcome{}, elsewhere{err}
	}
	saved := r.attempt.Order
	if saved == nil {
		return r.findListedOrder(ctx)
	}
	if saved.For != r.purpose() {
		return r.replaceOrder("the unfinished order is for other settings")
	}
	r.resumed = true
	order, err := r.client.Order(ctx, r.signer, saved.URL)
	if unknownToCA(err) {
		return r.replaceOrder("the CA no longer knows the unfinished order")
	}
	if err != nil {
		return outcome{}, err
	}
	next, ok := r.resumeAt(order)
	if !ok {
		return r.replaceOrder("the unfinished order is of no use", slog.String("status", order.Status))
	}
	r.order, saved.Sent = order, saved.Sent || next >= stepPollOrder
	return then(next, "found the unfinished order", slog.String("status", order.Status))
}

// resumeAt says where an order goes on. A finalized one is of use only with a key on file.
func (r *run) resumeAt(order *ca.Order) (step, bool) {
	switch order.Status {
	case ca.Pending:
		return stepFetchAuthorization, true
	case ca.Ready:
		return stepGenerateKey, true
	case ca.Processing:
		return stepPollOrder, r.key != nil
	case ca.Valid:
		return stepInstall, r.key != nil
	}
	return stepCreateOrder, false
}

// findListedOrder reads the order list only if an order may have been placed without its URL being saved.
// Otherwise all that it could find are other certificates' orders, and ones given up on purpose.
func (r *run) findListedOrder(ctx context.Context) (outcome, error) {
	untouched := r.live == nil && r.key == nil && r.ca.madeKey.Load()
	noRecord := len(r.attempt.Placed) == 0 && !untouched && (r.live == nil || r.key != nil && r.req.KeyPolicy == NewKey)
	if r.orderList == "" || r.newAccount || !r.attempt.Placing && !noRecord {
		return then(stepCreateOrder, "no unfinished order")
	}
	urls, err := r.client.Orders(ctx, r.signer, r.orderList)
	if ctx.Err() != nil {
		return outcome{}, context.Cause(ctx)
	}
	if err != nil {
		return then(stepCreateOrder, "could not read the order list", slog.String("error", err.Error()))
	}
	if len(urls) > 2*listedFromEachEnd {
		urls = slices.Delete(urls, listedFromEachEnd, len(urls)-listedFromEachEnd)
	}
	orders := make([]*ca.Order, len(urls))
	var g errgroup.Group
	for n, url := range urls {
		g.Go(func() error {
			if order, err := r.client.Order(ctx, r.signer, url); err == nil && r.adoptable(ctx, order) {
				orders[n] = order
			}
			return nil
		})
	}
	_ = g.Wait()
	next := stepCreateOrder
	for _, order := range orders {
		if order == nil {
			continue
		}
		if at, ok := r.resumeAt(order); ok && at >= next {
			r.order, next = order, at
		}
	}
	if next == stepCreateOrder {
		return then(next, "no unfinished order in the order list")
	}
	r.resumed = true
	if err := r.saveOrder(); err != nil {
		return outcome{}, err
	}
	return then(next, "found an unfinished order in the order list", slog.String("status", r.order.Status))
}

func (r *run) adoptable(ctx context.Context, order *ca.Order) bool {
	if !slices.Equal(order.Domains, r.req.sortedDomains()) || r.req.Profile != "" && order.Profile != r.req.Profile {
		return false
	}
	if order.Status == ca.Pending || order.Status == ca.Ready {
		return true
	}
	// With a key that has been live, a finalized order may be one whose certificate has been too.
	if r.key == nil || r.req.KeyPolicy == ReuseKey {
		return false
	}
	if order.Status != ca.Valid {
		return true
	}
	chain, _, err := r.client.Chain(ctx, r.signer, order.Certificate)
	return err == nil && pki.SameKey(r.key.Public(), chain[0].PublicKey)
}

func (r *run) saveOrder() error {
	r.attempt.Order = &state.Order{URL: r.order.URL, For: r.purpose(), Placed: r.Now()}
	r.attempt.Placing = false
	return r.save()
}

// replaceOrder gives up the order, and goes on to a new one.
func (r *run) replaceOrder(why string, attrs ...slog.Attr) (outcome, error) {
	r.attempt.Order, r.order, r.resumed, r.replacedOrder = nil, nil, false, true
	return then(stepCreateOrder, why, attrs...)
}

// abandon gives up the order after the CA's final no.
func (r *run) abandon(err error) (outcome, error) {
	r.attempt.Order = nil
	return outcome{}, refusal{err}
}

// createOrder is step 6.
func (r *run) createOrder(ctx context.Context) (outcome, error) {
	a, now := r.attempt, r.Now()
	if at := nextOrderAt(a, r.live, now); at.After(now) && !r.forced {
		return outcome{}, fmt.Errorf("the last %d orders came to nothing; no new one before %s", ordersPerWindow, text.Time(at))
	}
	if offered := r.client.Directory.Profiles; r.req.Profile != "" {
		if _, ok := offered[r.req.Profile]; !ok {
			return outcome{}, fmt.Errorf("the CA has no profile %q; it offers [%s]",
				r.req.Profile, text.Line(strings.Join(slices.Sorted(maps.Keys(offered)), ", ")))
		}
	}
	before, wasPlacing := a.Placed, a.Placing
	a.Placed, a.Placing = append(slices.Clone(before[max(0, len(before)-ordersPerWindow+1):]), now), true
	if err := r.save(); err != nil {
		return outcome{}, err
	}
	replaces := r.replaces()
	order, err := r.client.NewOrder(ctx, r.signer, r.req.Domains, r.req.Profile, replaces)
	// CAs refuse "replaces" under many types and statuses, 500 among them.
	if p := caProblem(err); replaces != "" && p != nil && p.Type != "" && p.RetryAfter == 0 && p.Status != http.StatusTooManyRequests {
		r.log.Info("the CA refused an order that names its forerunner; ordering without", "error", err)
		order, err = r.client.NewOrder(ctx, r.signer, r.req.Domains, r.req.Profile, "")
	}
	if err != nil {
		// This failure gets a back-off of its own.
		a.Placed = before
		if p := caProblem(err); p != nil && p.Status/100 == 4 {
			a.Placing = wasPlacing
		}
		return r.recheckAccount(ctx, err)
	}
	r.order = order
	// The CA may hand back an order that it already had, further along than a new one.
	if r.live != nil && r.live.Origin.Order == order.URL {
		a.Placing = false
		return outcome{}, refusal{errSame}
	}
	next, ok := r.resumeAt(order)
	if !ok {
		a.Placing = false
		return outcome{}, refusal{fmt.Errorf("the new order is already %s", order.Status)}
	}
	if err := r.saveOrder(); err != nil {
		return outcome{}, err
	}
	if next == stepGenerateKey {
		next = stepFetchAuthorization
	}
	return then(next, "created an order", slog.String("order", order.URL))
}

// replaces names the live certificate, if the CA can accept that (RFC 9773, section 5).
func (r *run) replaces() string {
	if r.live == nil || r.live.Origin.Directory != r.ca.Directory || !r.client.Directory.RenewalInfo {
		return ""
	}
	if !slices.ContainsFunc(namesIn(r.live.Leaf().DNSNames), func(n string) bool { return slices.Contains(r.req.Domains, n) }) {
		return ""
	}
	return ca.CertID(r.live.Leaf())
}

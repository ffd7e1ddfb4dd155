package acme

import (
	"context"
	"log/slog"
	"regexp"
	"slices"
	"sync"

	"github.com/certloop/certloop/acme/internal/ca"
)

// RFC 8555 does not say whether the order list has the newest first or last, so this many are read from each end.
const listedFromEachEnd = 20

var stepCAOrderList = regexp.MustCompile(`/account/[A-Za-z0-9]{32}/orders$`)

// isStepCA tells step-ca by the URL of the account's order list. That list must never be read: if none of its orders
// is pending, step-ca 0.30 stores an empty value in its place, and from then on fails every order of the account.
func isStepCA(orderList string) bool { return stepCAOrderList.MatchString(orderList) }

// orderMayBeLost reports whether the CA may hold an order whose URL is not on disk. Otherwise all that the order list
// could show are other certificates' orders, and ones that were given up on purpose.
func (s *orderSteps) orderMayBeLost() bool {
	attempt, live, key := s.order.stored, s.cert.live, s.order.key
	switch {
	case s.account.isNew:
		return false
	case attempt.Placing:
		return true // the process died between placing an order and saving its URL
	case len(attempt.Placed) > 0:
		return false // the progress is whole
	case live == nil:
		return key != nil || !s.session.ca.madeKey.Load()
	}
	// A key made for an order, with no record of that order: the progress file has been lost.
	return key != nil && s.cert.req.KeyPolicy == NewKey
}

// findInList is the part of step 5 that looks in the account's order list. It takes the order that has got furthest.
func (s *orderSteps) findInList(ctx context.Context) (outcome, error) {
	if s.account.orderList == "" || isStepCA(s.account.orderList) || !s.orderMayBeLost() {
		return then(stepCreateOrder, "no unfinished order")
	}
	urls, err := s.session.client.Orders(ctx, s.session.signer, s.account.orderList)
	if ctx.Err() != nil {
		return outcome{}, context.Cause(ctx)
	}
	if err != nil {
		return then(stepCreateOrder, "could not read the order list", slog.String("error", err.Error()))
	}
	if len(urls) > 2*listedFromEachEnd {
		urls = slices.Delete(urls, listedFromEachEnd, len(urls)-listedFromEachEnd)
	}

	var best *ca.Order
	next := stepCreateOrder
	for _, remote := range s.fetchAdoptable(ctx, urls) {
		if at, usable := s.order.resumeAt(remote); usable && at >= next {
			best, next = remote, at
		}
	}
	if best == nil {
		return then(stepCreateOrder, "no unfinished order in the order list")
	}
	s.order.resumed = true
	if err := s.keep(best); err != nil {
		return outcome{}, err
	}
	return then(next, "found an unfinished order in the order list", slog.String("status", best.Status))
}

// fetchAdoptable passes over the orders that cannot be fetched.
func (s *orderSteps) fetchAdoptable(ctx context.Context, urls []string) []*ca.Order {
	orders := make([]*ca.Order, len(urls))
	var wg sync.WaitGroup
	for n, url := range urls {
		wg.Go(func() {
			remote, err := s.session.client.Order(ctx, s.session.signer, url)
			if err == nil && s.adoptable(ctx, remote) {
				orders[n] = remote
			}
		})
	}
	wg.Wait()
	return slices.DeleteFunc(orders, func(o *ca.Order) bool { return o == nil })
}

// adoptable reports whether a listed order can be this certificate's.
func (s *orderSteps) adoptable(ctx context.Context, remote *ca.Order) bool {
	req, key := s.cert.req, s.order.key
	switch {
	case !slices.Equal(remote.Domains, req.sortedDomains()):
		return false
	case req.Profile != "" && remote.Profile != req.Profile:
		return false
	case remote.Status == ca.Pending || remote.Status == ca.Ready:
		return true
	case key == nil:
		return false
	case req.KeyPolicy == ReuseKey:
		return false // a finalized order for a reused key may be one whose certificate has been live already
	case remote.Status != ca.Valid:
		return true
	}
	chain, _, err := s.session.client.Chain(ctx, s.session.signer, remote.Certificate)
	return err == nil && leafFor(key, chain) != nil
}

package acme

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/certloop/certloop/acme/internal/ca"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// orderSteps are steps 5 and 6. They end with an order whose URL is on disk.
type orderSteps struct {
	session *session
	account *accountSteps // a refused order may send the run back to these
	order   *currentOrder
	cert    *certificate
}

// find is step 5.
func (s *orderSteps) find(ctx context.Context) (outcome, error) {
	if err := s.cert.checkReusedKey(ctx); err != nil {
		return outcome{}, localError{err}
	}
	key, err := s.cert.usableNextKey()
	if err != nil {
		return outcome{}, localError{err}
	}
	s.order.key = key

	saved := s.order.stored.Order
	if saved == nil {
		return s.findInList(ctx)
	}
	if saved.For != s.cert.orderDigest() {
		return s.order.replace("the unfinished order is for other settings")
	}
	s.order.resumed = true
	remote, err := s.session.client.Order(ctx, s.session.signer, saved.URL)
	if unknownToCA(err) {
		return s.order.replace("the CA no longer knows the unfinished order")
	}
	if err != nil {
		return outcome{}, err
	}
	next, usable := s.order.resumeAt(remote)
	if !usable {
		return s.order.replace("the unfinished order is of no use", slog.String("status", remote.Status))
	}
	s.order.remote = remote
	saved.Sent = saved.Sent || next >= stepPollOrder
	return then(next, "found the unfinished order", slog.String("status", remote.Status))
}

// create is step 6.
func (s *orderSteps) create(ctx context.Context) (outcome, error) {
	attempt, now := s.order.stored, s.cert.now()
	if at := nextOrderAt(attempt, s.cert.live, now); at.After(now) && !s.cert.forced {
		return outcome{}, fmt.Errorf("the last %d orders came to nothing; no new one before %s", ordersPerWindow, text.Time(at))
	}
	if err := checkProfile(s.cert.req.Profile, s.session.client.Directory); err != nil {
		return outcome{}, err
	}
	// Without links the certificate could not go live, and its issuance would be spent for nothing.
	if err := s.cert.files.CheckLinks(); err != nil {
		return outcome{}, localError{err}
	}

	// The order is counted first, in case the process dies before the reply is saved.
	placedBefore, wasPlacing := attempt.Placed, attempt.Placing
	recent := placedBefore[max(0, len(placedBefore)-ordersPerWindow+1):]
	attempt.Placed = append(slices.Clone(recent), now)
	attempt.Placing = true
	if err := s.cert.progress.save(); err != nil {
		return outcome{}, err
	}
	remote, err := s.place(ctx)
	if err != nil {
		attempt.Placed = placedBefore // this failure gets a back-off of its own
		if p := caProblem(err); p != nil && p.Status/100 == 4 {
			attempt.Placing = wasPlacing
		}
		if isStepCA(s.account.orderList) && isProblem(err, "serverInternal") {
			err = fmt.Errorf("%w\n  if step-ca logs \"error unmarshaling orderIDs\", it has spoilt this account: "+
				"move this CA's folder out of accounts/ in the state directory, and certloop creates another", err)
		}
		return s.account.recheck(ctx, err)
	}

	// The CA may hand back an order that it already had, further along than a new one.
	next, err := s.checkNew(remote)
	if err != nil {
		attempt.Placing = false
		return outcome{}, refusal{err}
	}
	if err := s.keep(remote); err != nil {
		return outcome{}, err
	}
	return then(next, "created an order", slog.String("order", remote.URL))
}

func (s *orderSteps) place(ctx context.Context) (*ca.Order, error) {
	client, req, replaces := s.session.client, s.cert.req, s.replaces()
	remote, err := client.NewOrder(ctx, s.session.signer, req.Domains, req.Profile, replaces)

	// CAs refuse "replaces" under many types and statuses, 500 among them.
	p := caProblem(err)
	if replaces == "" || p == nil || p.Type == "" || p.RetryAfter > 0 || p.Status == http.StatusTooManyRequests {
		return remote, err
	}
	s.cert.log.Info("the CA refused an order that names the certificate to replace; ordering without", "error", err)
	return client.NewOrder(ctx, s.session.signer, req.Domains, req.Profile, "")
}

// replaces names the live certificate, if the CA can accept that (RFC 9773, section 5).
func (s *orderSteps) replaces() string {
	live := s.cert.live
	if live == nil || live.Origin.Directory != s.session.ca.Directory || !s.session.client.Directory.RenewalInfo {
		return ""
	}
	if len(missingFrom(namesIn(live.Leaf()), s.cert.req.Domains)) == len(s.cert.req.Domains) {
		return ""
	}
	return ca.CertID(live.Leaf())
}

// checkNew says at which step an order that has just been placed goes on.
func (s *orderSteps) checkNew(remote *ca.Order) (step, error) {
	next, usable := s.order.resumeAt(remote)
	missing := missingFrom(remote.Domains, s.cert.req.Domains)
	switch {
	case s.cert.live != nil && s.cert.live.Origin.Order == remote.URL:
		return stepStop, errAlreadyInstalled
	case len(missing) > 0:
		return stepStop, fmt.Errorf("the CA has left %s out of the order", strings.Join(missing, ", "))
	case !usable:
		return stepStop, fmt.Errorf("the new order is already %s", remote.Status)
	case next == stepGenerateKey:
		return stepFetchAuthorization, nil
	}
	return next, nil
}

// keep makes remote the current order, and saves its URL.
func (s *orderSteps) keep(remote *ca.Order) error {
	s.order.remote = remote
	s.order.stored.Order = &state.Order{URL: remote.URL, For: s.cert.orderDigest(), Placed: s.cert.now()}
	s.order.stored.Placing = false
	return s.cert.progress.save()
}

func checkProfile(profile string, d ca.Directory) error {
	if _, offered := d.Profiles[profile]; offered || profile == "" {
		return nil
	}
	return fmt.Errorf("the CA has no profile %q; it offers [%s]", profile, text.Line(strings.Join(slices.Sorted(maps.Keys(d.Profiles)), ", ")))
}

// missingFrom returns the wanted names that are not among have.
func missingFrom(have, wanted []string) []string {
	return slices.DeleteFunc(slices.Clone(wanted), func(name string) bool { return slices.Contains(have, name) })
}

package acme

import (
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/internal/tlsa"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

// The replacement of a revoked certificate waits this long at most for its record to be published.
const urgentWriteTimeout = time.Minute

// errKeyNotReady means that a new certificate's key may not go live, so that another is needed for the old key.
var errKeyNotReady = errors.New("the new key may not go live yet")

// keyChoice is the part of a request that DANE overrides while the old key must stay.
type keyChoice struct {
	keyType KeyType
	policy  KeyPolicy
}

// TendDANE looks at the certificate's TLSA records and, with a Writer, publishes and retires them. Call it after
// Tend or Renew, once the servers have been told. served is the serial that all of them have, or empty.
// It returns when it has more to do, or zero. It fails if clients refuse the live certificate or a change fails.
func (i *Issuer) TendDANE(ctx context.Context, req Request, served string) (next time.Time, err error) {
	if req.DANE == nil {
		return time.Time{}, nil
	}
	cert, err := i.load(req)
	if err != nil {
		return time.Time{}, err
	}
	if cert.loadLive() != nil || cert.live == nil {
		return time.Time{}, nil // Tend reports that
	}
	before := cert.situation().due()
	cert.records.Look(ctx)
	cert.records.Write(ctx, tlsa.Keys{
		Live:    cert.live.Key.Public(),
		Next:    cert.intendedKey(),
		Revoked: cert.live.Revoked,
		Served:  served == pki.Serial(cert.live.Leaf()),
	}, cert.log)
	err = cert.records.Save()
	report := cert.reportDANE()
	cert.chooseKey()
	if !before && cert.situation().due() {
		report.Next = cert.now() // a change of key type has been waiting for this
	}
	if errors.Is(report.Problem, err) {
		return report.Next, report.Problem
	}
	return report.Next, errors.Join(report.Problem, err)
}

// predecessor is the generation whose key the servers have, even if its other files are damaged. It may be nil.
func (c *certificate) predecessor() *state.Generation {
	if c.live != nil {
		return c.live
	}
	return c.files.Last()
}

// asConfigured is the certificate as it would be if DANE did not keep the old key.
func (c *certificate) asConfigured() *certificate {
	configured := *c
	configured.useKey(c.configuredKey)
	return &configured
}

func (c *certificate) useKey(choice keyChoice) {
	c.req.KeyType, c.req.KeyPolicy = choice.keyType, choice.policy
}

func (c *certificate) keepsOldKey() bool {
	return keyChoice{c.req.KeyType, c.req.KeyPolicy} != c.configuredKey
}

// intendedKey is the key that the configuration has in store for the next certificate, or nil if none is on file.
func (c *certificate) intendedKey() crypto.PublicKey {
	key, _ := c.asConfigured().usableNextKey() // step 5 reports damage
	if key == nil {
		return nil
	}
	return key.Public()
}

// chooseKey has the request ask for the old key again, unless the latest look has found the next one ready.
// An order that was placed for the old key is finished with it.
func (c *certificate) chooseKey() {
	if c.records == nil {
		return
	}
	c.useKey(c.configuredKey)
	old, next := c.predecessor(), c.intendedKey()
	if old == nil || old.Revoked || next != nil && pki.SameKey(next, old.Key.Public()) {
		return
	}
	c.useKey(keyChoice{KeyTypeOf(old.Key.Public()), ReuseKey})
	if next != nil && c.records.Ready(next) == nil && !c.orderInFlight() {
		c.useKey(c.configuredKey)
	}
}

// lookAndChooseKey is chooseKey by what the name servers have now.
func (c *certificate) lookAndChooseKey(ctx context.Context) {
	if c.records == nil || c.live != nil && c.live.Revoked {
		return
	}
	c.lookAtRecords(ctx)
	c.chooseKey()
}

// lookAtRecords goes on if the look cannot be stored. TendDANE reports that.
func (c *certificate) lookAtRecords(ctx context.Context) {
	c.records.Look(ctx)
	_ = c.records.Save()
}

// checkDANE is the last look before a switch.
func (c *certificate) checkDANE(ctx context.Context, key crypto.PublicKey, chain []*x509.Certificate) error {
	if c.records == nil {
		return nil
	}
	c.lookAtRecords(ctx)
	old, fresh := c.predecessor(), tlsa.Credential{Key: key, Chain: chain}
	if old == nil || old.Revoked {
		keys := tlsa.Keys{Next: key}
		if old != nil {
			keys.Live, keys.Revoked = old.Key.Public(), true
		}
		limited, cancel := wait.Within(ctx, urgentWriteTimeout)
		defer cancel()
		c.records.Write(limited, keys, c.log)
		_ = c.records.Save()
	}
	switch {
	case old == nil:
		return waitsForRecords(c.records.AdmitsFirst(fresh))
	case old.Revoked:
		if err := c.records.AdmitsFirst(fresh); err != nil {
			c.log.Warn("replacing a revoked certificate, although clients that check DANE may refuse the new one", "cause", err)
		}
	case !pki.SameKey(key, old.Key.Public()):
		if err := c.records.Ready(key); err != nil {
			return fmt.Errorf("%w: %w", errKeyNotReady, err)
		}
	case c.live != nil && c.now().Before(lifetimeOf(c.live).latestRenewal()):
		// Later than that, an expiry would shut out every client, and not only those that check DANE.
		return waitsForRecords(c.records.AdmitsSuccessor(credentialOf(old), fresh))
	}
	return nil
}

func waitsForRecords(cause error) error {
	if cause == nil {
		return nil
	}
	return localError{fmt.Errorf("it is issued, and waits for DANE: %w", cause)}
}

// orderForOldKey follows a new key's record that has gone during the order.
func (s *installStep) orderForOldKey(cause error) (outcome, error) {
	s.cert.log.Warn("not installing the certificate", "cause", cause)
	s.order.stored.Order, s.order.remote, s.order.resumed = nil, nil, false
	s.cert.useKey(keyChoice{KeyTypeOf(s.cert.predecessor().Key.Public()), ReuseKey})
	if !s.cert.situation().due() {
		if err := s.cert.progress.save(); err != nil {
			return outcome{}, localError{err}
		}
		return then(stepDeleteTokens, "the live certificate stays")
	}
	return then(stepFindOrder, "ordering again, for the old key")
}

// dropOrderKey gives up the key of an order that has failed. A next key that the order did not have stays.
func (c *certificate) dropOrderKey() error {
	if c.keepsOldKey() {
		return nil
	}
	return c.files.DropNextKey()
}

// nextKeyIsWaiting reports whether the key on file is still for a later certificate, after a switch.
func (c *certificate) nextKeyIsWaiting() bool {
	if c.records == nil {
		return false
	}
	key, err := c.files.NextKey()
	return err != nil || key != nil && !pki.SameKey(key.Public(), c.live.Key.Public())
}

func credentialOf(g *state.Generation) tlsa.Credential {
	return tlsa.Credential{Key: g.Key.Public(), Chain: g.Chain}
}

// comingKey is intendedKey, unless that is the live key again.
func (c *certificate) comingKey() crypto.PublicKey {
	next := c.intendedKey()
	if next == nil || c.live == nil || pki.SameKey(next, c.live.Key.Public()) {
		return nil
	}
	return next
}

func (c *certificate) reportDANE() tlsa.Report {
	return c.records.Report(credentialOf(c.live), c.comingKey())
}

// addDANE adds what the latest look has found.
func (p *Plan) addDANE(c *certificate) {
	if c.records == nil || c.live == nil {
		return
	}
	report := c.reportDANE()
	p.DANE = report.Standing
	var warnings []string
	if report.Problem != nil {
		p.Overdue = true
		p.Error = joinLines(p.Error, report.Problem.Error())
	}
	for _, warning := range report.Warnings {
		warnings = append(warnings, warning.Error())
	}
	if report.Unready != nil && !c.live.Revoked {
		warnings = append(warnings, describeKeptKey(c.live, c.configuredKey.keyType)+": "+report.Unready.Error())
	}
	p.Warning = strings.Join(warnings, "\n")
}

func joinLines(first, second string) string {
	if first == "" {
		return second
	}
	return first + "\n" + second
}

func describeKeptKey(live *state.Generation, wanted KeyType) string {
	switch {
	case KeyTypeOf(live.Key.Public()) != wanted:
		return fmt.Sprintf("the change of key type to %s waits", wanted)
	case live.Origin.KeptKey:
		return fmt.Sprintf("the renewal of %s kept the old key, and the next would too", text.Time(live.Origin.Ordered))
	}
	return "a renewal now would keep the old key"
}

// rehearseDANE looks at the records. With store, Plan goes by this look from now on.
func (c *certificate) rehearseDANE(ctx context.Context, store bool) []state.Check {
	if c.records == nil {
		return nil
	}
	if store {
		c.lookAtRecords(ctx)
	} else {
		c.records.Look(ctx)
	}
	if c.live == nil {
		return c.records.Checks(ctx, nil, nil)
	}
	live := credentialOf(c.live)
	return c.records.Checks(ctx, &live, c.comingKey())
}

package agent

import (
	"context"
	"errors"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/state"
)

const (
	// A dead responder delays a new certificate by no more than this.
	firstStapleTimeout = 2 * time.Second
	onceStapleTimeout  = 5 * time.Second
)

// stapled is a generation in the staple cache. Its entry is nil if the certificate names no responder.
type stapled struct {
	dir   string
	entry *staple.Entry
}

func (k *keeper) addStaple(g *state.Generation) *stapled {
	entry, err := k.agent.staples.Add(staple.Certificate{
		Name: k.Name, Leaf: g.Leaf(), Issuer: g.Chain[1], File: g.StapleFile(), OnChange: k.poke,
	})
	if err != nil && !errors.Is(err, staple.ErrNoResponder) {
		k.log.Warn("cannot staple", "error", err)
	}
	return &stapled{g.Dir, entry}
}

func (s *stapled) is(g *state.Generation) bool { return s != nil && g != nil && s.dir == g.Dir }

func (s *stapled) revoked() bool { return s != nil && s.entry != nil && s.entry.Status().Revoked }

func (s *stapled) remove() {
	if s != nil && s.entry != nil {
		s.entry.Remove()
	}
}

// stapleStaged fetches a new generation's first response, so that key, chain and staple go live together.
func (k *keeper) stapleStaged(ctx context.Context, g *state.Generation) bool {
	k.staged = k.addStaple(g)
	if k.staged.entry == nil {
		return true
	}
	ctx, cancel := context.WithTimeoutCause(ctx, firstStapleTimeout, errors.New("no answer within "+firstStapleTimeout.String()))
	defer cancel()
	if err := k.staged.entry.Refresh(ctx); err != nil {
		k.log.Warn("going live without a staple for now", "error", err)
	}
	if k.staged.revoked() {
		k.staged.remove()
		k.staged = nil
		return false
	}
	return true
}

func (k *keeper) refreshStaple(ctx context.Context) {
	if k.stapled == nil || k.stapled.entry == nil || k.live == nil || k.agent.issuer.Now().After(k.live.Leaf().NotAfter) {
		return
	}
	ctx, cancel := context.WithTimeoutCause(ctx, onceStapleTimeout, errors.New("no answer within "+onceStapleTimeout.String()))
	defer cancel()
	if err := k.stapled.entry.Refresh(ctx); err != nil {
		k.log.Warn("could not refresh the staple", "error", err)
	}
}

// followLive reads the live generation and has the staple cache keep that one, and no other.
// A revoked generation has no staple: a responder's cache might still call it good.
func (k *keeper) followLive() {
	defer k.serve()
	live, err := k.files.Live()
	if err != nil {
		// The issuer reports the damage. Servers may have read the files before it, so their staple stays fresh.
		k.staged.remove()
		k.live, k.staged = nil, nil
		return
	}
	if k.staged.is(live) {
		k.stapled, k.staged = k.staged, k.stapled
	}
	k.staged.remove()
	k.live, k.staged = live, nil
	if !k.stapled.is(live) {
		k.stapled.remove()
		if k.stapled = nil; live == nil {
			return
		}
		k.stapled = k.addStaple(live)
	}
	if !live.Revoked && k.stapled.revoked() {
		k.log.Warn("the certificate has been revoked", "serial", pki.Serial(live.Leaf()))
		if err := k.files.MarkRevoked(live, k.agent.issuer.Now()); err != nil {
			k.log.Error("could not record the revocation", "error", err)
			return
		}
		live.Revoked = true
	}
	if live.Revoked {
		k.stapled.remove()
		k.stapled.entry = nil
	}
}

package agent

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

const (
	// A burst of changes is over after a quiet moment, or when it has gone on for too long.
	burstQuiet = time.Second
	burstLimit = 30 * time.Second
)

func (a *Agent) staplesOnce(ctx context.Context) error {
	err := a.follower.Refresh(ctx)
	a.staples.Collect()
	if drain(a.staplesChanged) || a.dir.StaplesPending() {
		return errors.Join(err, a.tellOfStaples(ctx))
	}
	return err
}

// followStaples runs OnStaples once for each burst of changes, until it succeeds.
func (a *Agent) followStaples(ctx context.Context) {
	var failed retry
	for pending := a.dir.StaplesPending(); ; pending = failed.err != nil {
		if !pending {
			select {
			case <-ctx.Done():
				return
			case <-a.staplesChanged:
			}
		}
		for start := time.Now(); ; {
			if wait.For(ctx, max(burstQuiet, time.Until(failed.at))) != nil {
				_ = a.dir.SetStaplesPending(len(a.o.OnStaples.Args) > 0) // for the next start
				return
			}
			if !drain(a.staplesChanged) || time.Since(start) > burstLimit {
				break
			}
		}
		a.reporter.noteChange()
		failed.note(a.tellOfStaples(ctx), time.Now())
		if failed.err != nil && ctx.Err() == nil {
			a.log.Error("failed; will try again", "at", failed.at.Round(time.Second), "error", failed.err)
		}
	}
}

func drain(wake <-chan struct{}) bool {
	select {
	case <-wake:
		return true
	default:
		return false
	}
}

// tellOfStaples runs OnStaples. Until that has succeeded, a mark on disk has the next start run it again.
func (a *Agent) tellOfStaples(ctx context.Context) error {
	if len(a.o.OnStaples.Args) == 0 {
		return nil
	}
	_ = a.dir.SetStaplesPending(true) // a disk that fails must not stop the command
	if err := a.o.OnStaples.Run(ctx, "CERTLOOP_STAPLES="+a.dir.Staples()); err != nil {
		return fmt.Errorf("the command for changed staples: %w", err)
	}
	_ = a.dir.SetStaplesPending(false) // at worst it runs once more
	return nil
}

// withCARoots adds the roots of the configured CAs: a private CA may serve its CRL or OCSP on its own HTTPS.
func (a *Agent) withCARoots(roots []*x509.CertPool) []*x509.CertPool {
	roots = slices.Clone(roots)
	for _, ca := range a.o.CAs {
		roots = append(roots, ca.Roots)
	}
	return roots
}

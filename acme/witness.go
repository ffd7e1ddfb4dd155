package acme

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/certloop/certloop/acme/internal/readback"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	witnessTimeout = 30 * time.Second
	// The CA has finished, so a look that is still under way gets only this much longer.
	witnessGrace = 200 * time.Millisecond
)

// witness looks for a renewal's real tokens while the CA does. If the CA finds a token that this device cannot,
// the device does not see what the world sees, and a rehearsal's probe that goes unseen is no sign of a fault.
type witness struct {
	reader readback.Reader

	looking sync.WaitGroup
	cancels []context.CancelFunc

	mu        sync.Mutex
	results   map[state.Token]error
	validated []state.Token
}

// lookAlongside starts looking for tokens that have been published.
func (t *tokenKeeper) lookAlongside(ctx context.Context, tokens []state.Token) {
	w := t.witness
	if w == nil {
		return
	}
	ctx, cancel := wait.Within(ctx, witnessTimeout)
	w.cancels = append(w.cancels, cancel)
	w.looking.Go(func() {
		w.reader.FindAll(ctx, tokens, func(token state.Token, err error) {
			w.mu.Lock()
			defer w.mu.Unlock()
			if ctx.Err() == nil {
				w.results[token] = err
			}
		})
	})
}

// noteValidated says that the CA has found these tokens.
func (t *tokenKeeper) noteValidated(tokens []state.Token) {
	if t.witness != nil {
		t.witness.validated = append(t.witness.validated, tokens...)
	}
}

// stop ends all looks.
func (w *witness) stop() {
	if w == nil {
		return
	}
	for _, cancel := range w.cancels {
		cancel()
	}
	w.looking.Wait()
}

// recordSightings puts what the CA and the device have seen into the progress, to be saved with it.
func (t *tokenKeeper) recordSightings() {
	w := t.witness
	if w == nil || len(w.validated) == 0 {
		return
	}
	for _, cancel := range w.cancels {
		defer time.AfterFunc(witnessGrace, cancel).Stop()
	}
	w.looking.Wait()

	for _, token := range w.validated {
		sighting := t.progress.Sighting(token)
		sighting.Validated = t.now()
		err, finished := w.results[token]
		switch {
		case finished && err == nil:
			sighting.View = state.Visible
		case finished && !errors.Is(err, readback.ErrCannotLook):
			sighting.View = state.Hidden
		case sighting.View == state.Visible && token.Name == "":
			sighting.View = "" // a look over HTTP or TLS that hangs is what missing hairpin NAT looks like
		}
		t.progress.SetSighting(token, sighting)
	}
	w.validated = nil
}

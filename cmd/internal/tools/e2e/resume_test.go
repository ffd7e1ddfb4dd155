package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
)

// stopAfter ends a context when the agent logs that a step is done.
type stopAfter struct {
	step int64
	stop context.CancelFunc
}

func (stopAfter) Enabled(context.Context, slog.Level) bool { return true }
func (s stopAfter) WithAttrs([]slog.Attr) slog.Handler     { return s }
func (s stopAfter) WithGroup(string) slog.Handler          { return s }

func (s stopAfter) Handle(_ context.Context, r slog.Record) error {
	for a := range r.Attrs {
		if a.Key == "step" && a.Value.Int64() == s.step {
			s.stop()
		}
	}
	return nil
}

// embed opens the device's agent in this process.
func (w *world) embed(log slog.Handler) *agent.Agent {
	w.t.Helper()
	c, err := device.Load(w.config)
	h.Check(w.t, err)
	c.Agent.Logger = slog.New(log)
	c.Agent.Rehearsals.Unattended = false // this process would ask the system's resolver
	a, err := agent.New(c.Agent)
	h.Check(w.t, err)
	return a
}

func (w *world) stopAfter(step int, do func(*agent.Agent, context.Context) error) {
	w.t.Helper()
	ctx, stop := context.WithCancel(w.t.Context())
	defer stop()
	a := w.embed(stopAfter{int64(step), stop})
	defer a.Close()
	if err := do(a, ctx); !errors.Is(err, context.Canceled) {
		w.t.Fatalf("the agent was not stopped after step %d: %v", step, err)
	}
}

func withAndWithoutOrderList(t *testing.T, test func(t *testing.T, newWorld func(*testing.T) *world, list bool)) {
	t.Helper()
	for _, list := range []bool{true, false} {
		t.Run(fmt.Sprint("order list ", list), func(t *testing.T) {
			t.Parallel()
			test(t, func(t *testing.T) *world {
				t.Helper()
				w := newWorld(t, lab.PebbleOptions{})
				if !list {
					w.ca.inject(accountPath, hide("orders"))
				}
				return w
			}, list)
		})
	}
}

func TestStopAfterEachStep(t *testing.T) {
	t.Parallel()
	withAndWithoutOrderList(t, func(t *testing.T, newWorld func(*testing.T) *world, _ bool) {
		for step := 3; step <= 15; step++ {
			t.Run(fmt.Sprint("step ", step), func(t *testing.T) {
				w := newWorld(t)
				w.stopAfter(step, (*agent.Agent).RunOnce)
				keys, _ := filepath.Glob(w.path("state", "accounts", "*", "key.pem"))
				key := string(h.Read(t, keys[0]))
				w.once(0)
				first := w.live("web")
				w.expectIssued(1, 1)
				w.expectNoTokens()
				h.Equal(t, "accounts", w.ca.newAccounts(), 1)
				h.Equal(t, "account key", string(h.Read(t, keys[0])), key)
				if step < 6 || step == 8 || step == 9 || step == 10 {
					return // a renewal may reuse its authorizations, and has the account
				}
				w.stopAfter(step, func(a *agent.Agent, ctx context.Context) error { return a.Renew(ctx, "web") })
				h.Equal(t, "the old certificate is still live", w.live("web").Equal(first), step < 14)
				w.once(0)
				h.Equal(t, "the renewal was finished", w.live("web").Equal(first), false)
				w.expectIssued(2, 2)
				w.expectNoTokens()
			})
		}
	})
}

// The CA acts, and the device dies before it hears of it.
func TestKilledBeforeTheReply(t *testing.T) {
	t.Parallel()
	withAndWithoutOrderList(t, func(t *testing.T, newWorld func(*testing.T) *world, list bool) {
		for _, path := range []string{"/v1/installations", newOrderPath, "/v1/challenges", challengePath, finalizePath, certPath} {
			t.Run(strings.Trim(path, "/"), func(t *testing.T) {
				w := newWorld(t)
				w.tapTokens()
				var acted atomic.Bool
				for _, server := range []*tap{&w.ca, &w.tokens} {
					server.inject(path, func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
						record(next, r)
						acted.Store(true)
						hang(rw, r, next)
					})
				}
				p := w.certloop("run")
				h.Until(t, "the request", acted.Load)
				p.Kill()
				w.ca.inject(path, nil)
				w.tokens.inject(path, nil)
				w.once(0)
				w.live("web")
				orders := 1
				if path == newOrderPath && !list {
					orders = 2
				}
				w.expectIssued(orders, 1)
				w.expectNoTokens()
				h.Equal(t, "the order list was read", w.ca.count(listPath) > 0, list && path == newOrderPath)
			})
		}
	})
}

func TestIssuedCertificateIsFoundInTheOrderList(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.once(0)
	for range 3 {
		w.certloop("renew", "web").Expect(0)
	}
	old := w.live("web")
	w.stopAfter(13, func(a *agent.Agent, ctx context.Context) error { return a.Renew(ctx, "web") })
	h.Check(t, os.Remove(w.path("state", "certificates", "web", "progress.json")))
	w.certloop("renew", "web").Expect(0, "found an unfinished order in the order list")
	h.Equal(t, "replaced", w.live("web").Equal(old), false)
	w.expectIssued(5, 5)
}

func TestFinalizedOrderWithoutItsKeyIsReplaced(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.stopAfter(13, (*agent.Agent).RunOnce)
	h.Check(t, os.Remove(w.path("state", "certificates", "web", "next-key.pem")))
	w.once(0, "of no use")
	w.live("web")
}

func TestCrashLoopCannotSpendTheLimits(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.ca.inject(orderPath, answer(http.StatusNotFound, ""))
	for range 4 {
		w.stopAfter(6, (*agent.Agent).RunOnce)
	}
	for range 3 {
		w.once(1, "the last 4 orders")
	}
	w.expectIssued(4, 0)
}

func TestCAForgetsEverything(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.once(0)
	w.stopAfter(7, func(a *agent.Agent, ctx context.Context) error { return a.Renew(ctx, "web") })
	h.Check(t, w.ResetCA())
	w.once(0, "no longer knows the unfinished order", "no longer knows the account", "created the account")
	w.live("web")
}

func TestDeactivatedAccountIsReplacedAndItsKeyKept(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.once(0)
	files, _ := filepath.Glob(w.path("state", "accounts", "*", "account.json"))
	var account struct{ URL string }
	h.Check(t, json.Unmarshal(h.Read(t, files[0]), &account))
	key := string(h.Read(t, filepath.Join(filepath.Dir(files[0]), "key.pem")))
	id := path.Base(account.URL)
	dead := *w.Pebble().DB.GetAccountByID(id)
	dead.Status = "deactivated"
	h.Check(t, w.Pebble().DB.UpdateAccountByID(id, &dead))

	w.certloop("renew", "web").Expect(0, "deactivated")
	retired, _ := filepath.Glob(w.path("state", "accounts", "*", "retired-*.pem"))
	h.Equal(t, "the retired key", string(h.Read(t, retired[0])), key)
}

func TestTokensAreDeletedLater(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.tapTokens()
	w.tokens.inject("/v1/challenges/", answer(http.StatusBadGateway, ""))
	w.once(0, "could not delete the tokens")
	h.Equal(t, "tokens", w.storedTokens(), 2)
	w.tokens.inject("/v1/challenges/", nil)
	w.once(0, "deleted the tokens")
	w.expectNoTokens()
}

package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
)

// casualty is a device that has had an accident. Its folders are set aside while its back-off runs out.
type casualty struct {
	what, dir, accountKey string
	issued                int // certificates since just before the accident
}

// ward runs accidents, one device after another, against one CA.
type ward struct {
	*world
	casualties []casualty
}

func newWard(t *testing.T) *ward {
	t.Helper()
	w := newWorld(t, lab.PebbleOptions{OCSP: true})
	w.configure(certificate("web", ownNames, `reload = ["true"]`, "[[certificate.output]]", `content = "combined"`, `path = "state/out.pem"`))
	return &ward{world: w}
}

func (w *world) accountKey() string {
	keys, _ := filepath.Glob(w.path("state", "accounts", "*", "key.pem"))
	if len(keys) == 0 {
		return ""
	}
	return string(h.Read(w.t, keys[0]))
}

// admit runs an accident on a device that is new, or that has a certificate and is told to renew it.
func (w *ward) admit(what string, renewal bool, accident func(*exec.Cmd)) {
	w.t.Helper()
	args := []string{"run", "--once"}
	if renewal {
		w.once(0)
		args = []string{"renew", "web"}
	}
	key, before := w.accountKey(), w.ca.count(finalizePath)
	accident(exec.Command(binaries.Path(w.t, "certloop"), append(args, "--config", w.config)...))
	if _, err := os.Lstat(w.livePath("web", "")); err == nil || renewal {
		w.live("web")
	}
	h.Equal(w.t, what+": the account key is the same", key == "" || w.accountKey() == key, true)
	c := casualty{what: what, dir: w.path(fmt.Sprint("casualty", len(w.casualties))), accountKey: w.accountKey(), issued: w.ca.count(finalizePath) - before}
	h.Check(w.t, os.MkdirAll(w.path("state"), 0o755))
	h.Check(w.t, os.Rename(w.path("state"), c.dir))
	w.casualties = append(w.casualties, c)
}

// discharge has every device finish its work.
func (w *ward) discharge() {
	w.t.Helper()
	for _, c := range w.casualties {
		h.Check(w.t, os.Rename(c.dir, w.path("state")))
		before := w.ca.count(finalizePath)
		h.Eventually(w.t, "the run after "+c.what, func() error {
			p := w.certloop("run", "--once")
			if p.Wait() == 0 {
				return nil
			}
			h.Contains(w.t, c.what+": "+p.Output(), "backing off until")
			return fmt.Errorf("%s", p.Output())
		})
		w.live("web")
		h.Equal(w.t, c.what+": at most one issuance", c.issued+w.ca.count(finalizePath)-before <= 1, true)
		h.Equal(w.t, c.what+": the account key is the same", c.accountKey == "" || w.accountKey() == c.accountKey, true)
		want := string(h.Read(w.t, w.livePath("web", "privkey.pem"))) + string(h.Read(w.t, w.livePath("web", "fullchain.pem")))
		h.Equal(w.t, c.what+": the output is live", string(h.Read(w.t, w.path("state", "out.pem"))) == want, true)
		for name := range snapshot(w.t, w.path("state")) {
			h.Equal(w.t, c.what+": "+name+" is a leftover", strings.Contains(name, "certloop-tmp"), false)
		}
		h.Check(w.t, os.RemoveAll(w.path("state")))
	}
	h.Equal(w.t, "tokens left", w.storedTokens(), 0)
	h.Equal(w.t, "accounts", w.ca.newAccounts(), len(w.casualties))
	w.t.Logf("%d accidents", len(w.casualties))
}

func firstAndRenewal(t *testing.T, test func(t *testing.T, w *ward, renewal bool)) {
	t.Helper()
	for name, renewal := range map[string]bool{"first": false, "renewal": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWard(t)
			test(t, w, renewal)
			w.discharge()
		})
	}
}

// With -long each write meets every kind of fault. Otherwise it meets one.
func TestEveryWriteFails(t *testing.T) {
	t.Parallel()
	kinds := []string{"lost", "stored", "full", "readonly", "kill", "killed"}
	firstAndRenewal(t, func(t *testing.T, w *ward, renewal bool) {
		write := 1
		for hit := true; hit; write++ {
			for n := range h.Size(1, len(kinds)) {
				fault := fmt.Sprint(kinds[(write+n)%len(kinds)], " ", write)
				w.admit(fault, renewal, func(cmd *exec.Cmd) {
					cmd.Env = append(cmd.Environ(), "CERTLOOP_FAULT="+fault)
					p := h.StartCmd(t, cmd)
					p.Wait()
					hit = strings.Contains(p.Output(), "injected fault:")
					h.Equal(t, "a panic in "+p.Output(), strings.Contains(p.Output(), "goroutine "), false)
				})
			}
		}
		h.Equal(t, "the faults were injected", write > 8, true)
	})
}

func TestAgentKilledAtSeededMoments(t *testing.T) {
	t.Parallel()
	firstAndRenewal(t, func(t *testing.T, w *ward, renewal bool) {
		var span time.Duration
		w.admit("no kill", renewal, func(cmd *exec.Cmd) {
			start := time.Now()
			h.StartCmd(t, cmd).Expect(0)
			span = time.Since(start)
		})
		random := rand.New(rand.NewPCG(7, 0))
		for killed := 0; killed < h.Size(4, 100); {
			moment := time.Duration(random.Float64() * float64(span))
			w.admit(fmt.Sprint("a kill after ", moment), renewal, func(cmd *exec.Cmd) {
				p := h.StartCmd(t, cmd)
				time.Sleep(moment)
				if p.Kill(); p.Wait() < 0 {
					killed++
				} else {
					span -= span / 10
				}
				h.Until(t, "the CA to finish with it", func() bool { return w.ca.active.Load() == 0 })
			})
		}
	})
}

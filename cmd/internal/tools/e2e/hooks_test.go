package e2e

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
)

// takeLines returns the lines that scripts have added to the file "log", and empties it.
func (w *world) takeLines() string {
	data, _ := os.ReadFile(w.path("log"))
	h.Write(w.t, w.path("log"), "")
	return strings.ReplaceAll(strings.TrimSpace(string(data)), "\n", ", ")
}

func TestHooksEncloseEachValidation(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.configure(certificate("web", `"{installation}"`,
		w.script("before_validation", "before.sh", `echo "stop$CERTLOOP_REHEARSAL" >>log; [ ! -e before-fails ]`),
		w.script("after_validation", "after.sh", `echo "start${RENEWED_DOMAINS:+ renewed}${FAILED_DOMAINS:+ failed}" >>log; [ ! -e after-fails ]`),
		w.script("reload", "reload.sh", "echo reload >>log")))
	expect := func(when, want string) {
		t.Helper()
		h.Equal(t, when, w.takeLines(), want)
	}
	w.once(0)
	expect("at an issuance", "stop, start renewed, reload")
	w.once(0)
	expect("with nothing to do", "")
	w.certloop("rehearse").Expect(0)
	expect("at a rehearsal", "stop1, start")
	w.certloop("rehearse", "--no-hooks").Expect(0, "they were not run")
	expect("at one without hooks", "")

	w.ca.inject(challengePath, problem(http.StatusBadRequest, "malformed"))
	w.certloop("renew", "web").Expect(1)
	expect("at a failed validation", "stop, start failed")
	w.ca.inject(challengePath, nil)

	h.Write(t, w.path("before-fails"), "")
	w.certloop("renew", "web").Expect(1, "before_validation")
	expect("when the first hook fails", "stop, start failed")
	h.Check(t, os.Rename(w.path("before-fails"), w.path("after-fails")))
	w.certloop("renew", "web").Expect(1, "after_validation")
	expect("when the second hook fails", "stop, start renewed, reload")
	w.certloop("status").Expect(1, "may still be down")
	h.Check(t, os.Remove(w.path("after-fails")))
	w.once(0)
	h.Contains(t, w.takeLines(), "start")
	w.certloop("status").Expect(0)
}

func TestSecondHookRunsAfterACrash(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	w.configure(certificate("web", ownNames, w.script("before_validation", "before.sh", "echo stop >>log"), w.script("after_validation", "after.sh", "echo start >>log")))
	w.ca.inject(challengePath, hang)
	p := w.certloop("run", "--once").AwaitOutput("step=8")
	p.Kill()
	h.Equal(t, "before the crash", w.takeLines(), "stop")
	w.ca.inject("/", answer(http.StatusServiceUnavailable, "", "Retry-After", "3600"))
	w.once(1)
	h.Equal(t, "after it, with the CA down", w.takeLines(), "start")
}

func TestAHookThatCallsCertloopDoesNotHang(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{})
	calls := fmt.Sprintf(`for command in status doctor "renew web" "run --once" rehearse refresh; do
	if %s --config %s $command 2>&1 | grep -q 'is a hook of'; then echo "$command refused"; else echo "$command ran"; fi
done >>log`, binaries.Path(t, "certloop"), w.config)
	w.configure(certificate("web", ownNames, w.script("reload", "reload.sh", calls), `reload_timeout = "10m"`))
	const want = "status ran, doctor ran, renew web refused, run --once refused, rehearse refused, refresh refused"
	w.once(0)
	h.Equal(t, "under run --once", w.takeLines(), want)
	w.certloop("run").AwaitOutput("running")
	w.certloop("renew", "web").Expect(0)
	h.Equal(t, "under the daemon", w.takeLines(), want)
	w.expectIssued(2, 2)
}

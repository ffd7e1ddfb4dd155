package publish

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/certloop/certloop/acme/hook"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state"
)

func manualHooks(dir, auth, cleanup string) *ManualHooks {
	return &ManualHooks{
		Auth:    hook.Command{Args: []string{"sh", "-c", auth}, Dir: dir},
		Cleanup: hook.Command{Args: []string{"sh", "-c", cleanup}, Dir: dir},
		Dir:     filepath.Join(dir, "hooks"),
	}
}

func manualTokens() []state.Token {
	return []state.Token{
		{Type: "http-01", Domain: "a.test", Value: "digest-a", KeyAuthorization: "token-a.key"},
		{Type: "dns-01", Domain: "b.test", Name: "_acme-challenge.b.test", Value: "digest-b", KeyAuthorization: "token-b.key"},
	}
}

func TestManualHooksGetTheirVariablesAcrossARestart(t *testing.T) {
	dir, tokens := t.TempDir(), manualTokens()
	const log = `echo "$CERTBOT_DOMAIN $CERTBOT_VALIDATION ${CERTBOT_TOKEN-none} $CERTBOT_REMAINING_CHALLENGES $CERTBOT_ALL_DOMAINS ${CERTBOT_AUTH_OUTPUT-none}" >> log`
	const auth = log + `; echo " id of $CERTBOT_DOMAIN"; echo noise >&2`
	h.Check(t, manualHooks(dir, auth, log).Publish(t.Context(), tokens))
	for range 2 {
		h.Check(t, manualHooks(dir, auth, log).Delete(t.Context(), tokens))
	}
	h.Equal(t, "the hooks' log", string(h.Read(t, filepath.Join(dir, "log"))), `a.test token-a.key token-a 1 a.test,b.test none
b.test digest-b none 0 a.test,b.test none
a.test token-a.key token-a 1 a.test,b.test id of a.test
b.test digest-b none 0 a.test,b.test id of b.test
`)
	h.Equal(t, "files beside the lock", len(testpki.Must(os.ReadDir(filepath.Join(dir, "hooks")))), 1)
}

func TestManualHooksThatFail(t *testing.T) {
	dir, tokens := t.TempDir(), manualTokens()
	m := manualHooks(dir, `echo half; echo refused >&2; exit 3`, `test -e mended && echo "$CERTBOT_DOMAIN $CERTBOT_AUTH_OUTPUT" >> log`)
	h.Fails(t, m.Publish(t.Context(), tokens), "auth_hook for a.test", "refused")
	h.Fails(t, m.Delete(t.Context(), tokens), "cleanup_hook for a.test")
	h.Write(t, filepath.Join(dir, "mended"), "")
	h.Check(t, m.Delete(t.Context(), tokens))
	h.Equal(t, "what was cleaned up", string(h.Read(t, filepath.Join(dir, "log"))), "a.test half\n")
	h.Fails(t, manualHooks(dir, "true", "/no/such/program").Check(t.Context()), "cleanup_hook", "/no/such/program")
}

func TestManualHooksTakeTurns(t *testing.T) {
	dir, done := t.TempDir(), make(chan error)
	const alone = "mkdir running && sleep 0.05 && rmdir running"
	for _, token := range manualTokens() {
		go func() { done <- manualHooks(dir, alone, alone).Publish(t.Context(), []state.Token{token}) }()
	}
	h.Check(t, errors.Join(<-done, <-done))
}

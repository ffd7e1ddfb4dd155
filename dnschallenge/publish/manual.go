package publish

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gofrs/flock"

	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// ManualHooks answers http-01 or dns-01 through programs that were written for certbot's manual plugin.
// As there, the programs run once for each token, one at a time, and Auth must itself wait until the token can be seen.
type ManualHooks struct {
	Auth    hook.Command
	Cleanup hook.Command // may be empty

	// Dir is a private folder, which is made if need be. It keeps what Auth has printed until Cleanup has got it,
	// also across a crash. Hooks that share a Dir never run at the same time.
	Dir string
}

// Publish runs Auth for each token.
func (m *ManualHooks) Publish(ctx context.Context, tokens []state.Token) error {
	unlock, err := m.lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	for n, token := range tokens {
		// After a restart the token may be there already, and a hook need not cope with that.
		if err := m.cleanUp(ctx, token); err != nil {
			return err
		}
		if err := m.authenticate(ctx, token, manualEnvironment(tokens, n)); err != nil {
			return err
		}
	}
	return nil
}

// Delete runs Cleanup for each token that Auth has been started for, whatever happens to the others.
func (m *ManualHooks) Delete(ctx context.Context, tokens []state.Token) error {
	unlock, err := m.lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	for _, token := range tokens {
		err = cmp.Or(err, m.cleanUp(ctx, token))
	}
	return err
}

// Check looks for both programs, and runs neither.
func (m *ManualHooks) Check(context.Context) error {
	if err := m.Auth.Check(); err != nil {
		return fmt.Errorf("auth_hook: %w", err)
	}
	if err := m.Cleanup.Check(); err != nil {
		return fmt.Errorf("cleanup_hook: %w", err)
	}
	return nil
}

// Advise says what Auth must have done.
func (m *ManualHooks) Advise(token state.Token) string {
	if token.Name != "" {
		return "make sure that auth_hook publishes the TXT record " + token.Name + ", and waits until every name server has it"
	}
	return "make sure that auth_hook has the token served under http://" + token.Domain + challengePath
}

func (m *ManualHooks) lock(ctx context.Context) (unlock func(), err error) {
	if m.Dir == "" {
		return nil, errors.New("the manual hooks need a folder for their output")
	}
	if err := durable.MkdirAll(m.Dir, 0o700); err != nil {
		return nil, err
	}
	lock := flock.New(filepath.Join(m.Dir, "lock"))
	if _, err := lock.TryLockContext(ctx, 50*time.Millisecond); err != nil {
		return nil, fmt.Errorf("wait for another certificate's hook: %w", err)
	}
	return func() { _ = lock.Close() }, nil
}

// manualEnvironment holds certbot's variables for tokens[n].
func manualEnvironment(tokens []state.Token, n int) []string {
	var domains []string
	for _, t := range tokens {
		domains = append(domains, t.Domain)
	}
	token, all := tokens[n], strings.Join(domains, ",")
	env := []string{
		"CERTBOT_DOMAIN=" + token.Domain,
		"CERTBOT_IDENTIFIER=" + token.Domain,
		"CERTBOT_ALL_DOMAINS=" + all,
		"CERTBOT_ALL_IDENTIFIERS=" + all,
		"CERTBOT_REMAINING_CHALLENGES=" + strconv.Itoa(len(tokens)-n-1),
	}
	if token.Name != "" {
		return append(env, "CERTBOT_VALIDATION="+token.Value)
	}
	return append(env, "CERTBOT_VALIDATION="+token.KeyAuthorization, "CERTBOT_TOKEN="+fileName(token))
}

// authenticate saves Cleanup's environment before Auth runs, so that Cleanup runs even if Auth is cut short.
func (m *ManualHooks) authenticate(ctx context.Context, token state.Token, env []string) error {
	if token.Name == "" && !text.IsBase64URL(fileName(token)) {
		return errors.New("the CA's token is not in base64url")
	}
	if err := m.saveEnvironment(token, env, nil); err != nil {
		return err
	}
	output, err := m.Auth.Pipe(ctx, nil, env...)
	if err != nil {
		err = fmt.Errorf("auth_hook for %s: %w", token.Domain, err)
	}
	return errors.Join(err, m.saveEnvironment(token, env, output))
}

func (m *ManualHooks) saveEnvironment(token state.Token, env []string, output []byte) error {
	printed := strings.TrimSpace(strings.ReplaceAll(string(output), "\x00", "")) // no variable can hold a zero byte
	data, err := json.Marshal(slices.Concat(env, []string{"CERTBOT_AUTH_OUTPUT=" + printed}))
	if err != nil {
		return err
	}
	return durable.WriteFile(m.environmentFile(token), data, 0o600)
}

func (m *ManualHooks) cleanUp(ctx context.Context, token state.Token) error {
	path := m.environmentFile(token)
	data, err := bounded.ReadFile(path, 1<<20)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	var env []string
	if err := json.Unmarshal(data, &env); err != nil {
		return fmt.Errorf("%s is damaged: %w\n  remove the token for %s by hand, and delete that file", path, err, token.Domain)
	}
	if len(m.Cleanup.Args) > 0 {
		if err := m.Cleanup.Run(ctx, env...); err != nil {
			return fmt.Errorf("cleanup_hook for %s: %w", token.Domain, err)
		}
	}
	return durable.Remove(path)
}

func (m *ManualHooks) environmentFile(token state.Token) string {
	sum := sha256.Sum256([]byte(token.Type + " " + token.Domain + " " + token.KeyAuthorization))
	return filepath.Join(m.Dir, fmt.Sprintf("%x.json", sum[:16]))
}

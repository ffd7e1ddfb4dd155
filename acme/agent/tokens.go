package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"sync/atomic"

	"golang.org/x/sync/singleflight"

	"github.com/certloop/certloop/dnschallenge"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/state"
)

// tokenService is the device's standing with its token service.
type tokenService struct {
	TokenService
	client    *dnschallenge.Service
	dir       *state.Dir
	log       *slog.Logger
	enrolling singleflight.Group
	editing   wait.Mutex // the installation's file

	sent atomic.Pointer[[]netip.Addr] // the addresses that the service was last given
}

func newTokenService(o TokenService, dir *state.Dir, log *slog.Logger) (*tokenService, error) {
	client, err := dnschallenge.NewService(o.URL, o.Roots)
	return &tokenService{TokenService: o, client: client, dir: dir, log: log, editing: wait.NewMutex()}, err
}

// enrol returns the installation. Certificates that need it at the same time share one try.
func (t *tokenService) enrol(ctx context.Context) (state.Installation, error) {
	if i, err := t.dir.Installation(); err != nil || i.Name != "" {
		return i, err
	}
	if _, err, _ := t.enrolling.Do("", func() (any, error) { return nil, t.enrolOnce(ctx) }); err != nil {
		return state.Installation{}, err
	}
	return t.dir.Installation()
}

func (t *tokenService) enrolOnce(ctx context.Context) error {
	i, err := t.dir.Installation()
	if err != nil || i.Name != "" {
		return err
	}
	if t.EnrollCode == "" {
		return errors.New("this device is not enrolled at the token service\n  set enroll_code to a code from its operator")
	}
	// The secret is saved first: if the reply is lost, the same secret finds the same installation.
	if i.Secret == "" {
		i.Secret = dnschallenge.NewSecret()
		if err := t.dir.SaveInstallation(i); err != nil {
			return err
		}
	}
	enrolled, err := t.client.Enrol(ctx, t.EnrollCode, i.Secret)
	if err != nil {
		err = fmt.Errorf("enrol: %w", withHint(err, "ask the service's operator for a new enrolment code"))
		if i.Error == err.Error() || ctx.Err() != nil {
			return err
		}
		i.Error = err.Error()
		return errors.Join(err, t.dir.SaveInstallation(i))
	}
	i.ID, i.Name, i.Error = enrolled.ID, enrolled.Name, ""
	if err := t.dir.SaveInstallation(i); err != nil {
		return err
	}
	t.log.Info("enrolled at the token service", "installation", i.Name)
	return nil
}

// edit lets change work on the installation, once that is enrolled, and saves it.
func (t *tokenService) edit(ctx context.Context, change func(*state.Installation) error) error {
	if _, err := t.enrol(ctx); err != nil {
		return err
	}
	if err := t.editing.Lock(ctx); err != nil {
		return err
	}
	defer t.editing.Unlock()
	before, err := t.dir.Installation()
	if err != nil {
		return err
	}
	after := before
	if err := change(&after); err != nil || after == before {
		return err
	}
	return t.dir.SaveInstallation(after)
}

// rotate saves the next secret before the service hears of it.
func (t *tokenService) rotate(ctx context.Context) error {
	err := t.edit(ctx, func(i *state.Installation) error {
		i.NextSecret = cmp.Or(i.NextSecret, dnschallenge.NewSecret())
		return nil
	})
	if err == nil {
		_, err = t.secret(ctx)
	}
	return err
}

// secret returns the secret that the service knows, after finishing any rotation.
func (t *tokenService) secret(ctx context.Context) (secret string, err error) {
	err = t.edit(ctx, func(i *state.Installation) error {
		if i.NextSecret != "" {
			if err := t.client.Rotate(ctx, i.Secret, i.NextSecret); err != nil {
				return fmt.Errorf("rotate the secret: %w", err)
			}
			i.Secret, i.NextSecret = i.NextSecret, ""
			t.log.Info("rotated the secret")
		}
		secret = i.Secret
		return nil
	})
	return secret, err
}

// withHint adds advice to an error that says a credential was refused.
func withHint(err error, hint string) error {
	if p, ok := errors.AsType[*web.Problem](err); ok && p.Status == http.StatusUnauthorized {
		return fmt.Errorf("%w\n  %s", err, hint)
	}
	return err
}

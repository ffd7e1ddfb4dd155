package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"

	"golang.org/x/sync/singleflight"

	"github.com/certloop/certloop/dnschallenge"
	"github.com/certloop/certloop/internal/dnsname"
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
}

func newTokenService(o TokenService, dir *state.Dir, log *slog.Logger) (*tokenService, error) {
	client, err := dnschallenge.NewService(o.URL, o.Roots)
	return &tokenService{TokenService: o, client: client, dir: dir, log: log}, err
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
		err = fmt.Errorf("enrol: %w", withHint(err, "ask the service's operator for a new enroll_code"))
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

// withHint adds advice to an error that says a credential was refused.
func withHint(err error, hint string) error {
	if p, ok := errors.AsType[*web.Problem](err); ok && p.Status == http.StatusUnauthorized {
		return fmt.Errorf("%w\n  %s", err, hint)
	}
	return err
}

// servicePublisher publishes through the token service.
type servicePublisher struct {
	*tokenService
	installation state.Installation
}

// records puts the tokens of other people's domains at the installation's own name, where their CNAMEs lead.
func (p *servicePublisher) records(tokens []state.Token) []dnschallenge.Record {
	records := make([]dnschallenge.Record, len(tokens))
	for n, t := range tokens {
		records[n] = dnschallenge.Record{Name: p.installation.Name, Value: t.Value}
		if dnsname.Within(t.Domain, p.installation.Name) {
			records[n].Name = "_acme-challenge." + t.Domain
		}
	}
	return records
}

func (p *servicePublisher) Publish(ctx context.Context, tokens []state.Token) error {
	return withHint(p.client.Publish(ctx, p.installation.Secret, p.records(tokens)),
		"ask the service's operator about "+p.installation.Name+"; to enrol again under a new name, move away "+p.dir.InstallationFile())
}

func (p *servicePublisher) Delete(ctx context.Context, tokens []state.Token) error {
	return p.client.Delete(ctx, p.installation.Secret, p.records(tokens))
}

func (p *servicePublisher) Advise(domain string) string {
	if dnsname.Within(domain, p.installation.Name) {
		return "the token service had the token live: ask its operator to check the zone's delegation"
	}
	return fmt.Sprintf("make sure that this record exists: _acme-challenge.%s. CNAME %s.", domain, p.installation.Name)
}

package agent

import (
	"context"

	"github.com/certloop/certloop/dnschallenge"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/state"
)

// servicePublisher publishes through the token service.
type servicePublisher struct {
	*tokenService
	installation string
	purpose      dnschallenge.Purpose
}

// records puts the tokens of other people's domains at the installation's own name, where their CNAMEs lead.
func (p *servicePublisher) records(tokens []state.Token) []dnschallenge.Record {
	records := make([]dnschallenge.Record, len(tokens))
	for n, t := range tokens {
		records[n] = dnschallenge.Record{Name: p.installation, Value: t.Value}
		if dnsname.Within(t.Domain, p.installation) {
			records[n].Name = t.Name
		}
	}
	return records
}

func (p *servicePublisher) Publish(ctx context.Context, tokens []state.Token) error {
	secret, err := p.secret(ctx)
	if err == nil {
		err = p.client.PublishFor(ctx, secret, p.records(tokens), p.purpose)
	}
	return withHint(err, "ask the service's operator about "+p.installation+"; to enrol again under a new name, move away "+p.dir.InstallationFile())
}

func (p *servicePublisher) Delete(ctx context.Context, tokens []state.Token) error {
	secret, err := p.secret(ctx)
	if err != nil {
		return err
	}
	return p.client.Delete(ctx, secret, p.records(tokens))
}

func (p *servicePublisher) Advise(t state.Token) string {
	if dnsname.Within(t.Domain, p.installation) {
		return "the token service had the token live: ask its operator to check the zone's delegation"
	}
	return dnsname.AdviseCNAME(t.Name, p.installation)
}

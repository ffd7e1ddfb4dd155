package agent

import (
	"context"
	"slices"
	"strings"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/dnschallenge"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/state"
)

// request makes the issuer's request. It enrols the device if need be: the certificate's names may depend on that.
func (k *keeper) request(ctx context.Context, rehearsal bool) (acme.Request, error) {
	var installation state.Installation
	if k.config.NeedsService() {
		var err error
		installation, err = k.tokens.enrol(ctx)
		if err != nil {
			return acme.Request{}, err
		}
	}
	domains := withInstallation(k.config.Domains, installation.Name)
	purpose := dnschallenge.Purpose{Probe: rehearsal, Renewal: !rehearsal && wasOrderedFor(k.watcher.live, domains)}
	req := k.config.request(&servicePublisher{k.tokens, installation.Name, purpose})
	req.Revoked = k.watcher.revokedSerial
	req.BeforeSwitch = k.watcher.stapleStaged
	req.IsRevoked = k.watcher.askIfRevoked
	k.addHooks(&req, rehearsal)
	return req, nil
}

// wasOrderedFor reports whether there is a live certificate, and it is for just these domains.
func wasOrderedFor(live *state.Generation, domains []string) bool {
	if live == nil {
		return false
	}
	names := pki.Names(live.Leaf())
	if live.Origin.Names != "" {
		names = strings.Fields(live.Origin.Names)
	}
	return slices.Equal(slices.Sorted(slices.Values(names)), slices.Compact(slices.Sorted(slices.Values(domains))))
}

// plainRequest is a request for calls that publish nothing.
func (k *keeper) plainRequest(installation string) acme.Request {
	return k.config.request(&servicePublisher{tokenService: k.tokens, installation: installation})
}

// request is the part of the issuer's request that follows from the configuration alone.
func (c Certificate) request(service *servicePublisher) acme.Request {
	installation := service.installation
	orService := func(p acme.Publisher) acme.Publisher {
		if p == nil {
			return service
		}
		return p
	}
	req := acme.Request{
		Name:            c.Name,
		Domains:         withInstallation(c.Domains, installation),
		KeyType:         c.KeyType,
		KeyPolicy:       c.KeyPolicy,
		Profile:         c.Profile,
		PreferredChain:  c.PreferredChain,
		MustStaple:      c.MustStaple,
		CommonName:      strings.Replace(c.CommonName, InstallationName, installation, 1),
		NeedsCommonName: slices.ContainsFunc(c.Deploy, func(t Target) bool { return t.NeedsCommonName }),
		CAs:             c.CAs,
		Manual:          c.Manual,
		DANE:            c.DANE,
		Challenges:      c.Challenges,
		Publisher:       orService(c.Publisher),
	}
	for _, m := range c.Methods {
		req.Methods = append(req.Methods, acme.Method{Domains: withInstallation(m.Domains, installation), Challenges: m.Challenges, Publisher: orService(m.Publisher)})
	}
	return req
}

// withInstallation puts the installation's name in.
func withInstallation(domains []string, installation string) []string {
	named := make([]string, len(domains))
	for n, d := range domains {
		named[n] = strings.Replace(d, InstallationName, installation, 1)
	}
	return named
}

// addHooks has the request run the commands before and after validation.
func (k *keeper) addHooks(req *acme.Request, rehearsal bool) {
	domains, before := strings.Join(req.Domains, " "), k.watcher.serial()
	env := []string{"CERTLOOP_NAME=" + req.Name, "CERTLOOP_LIVE=" + k.files.LivePath(), "CERTLOOP_DOMAINS=" + domains}
	if rehearsal {
		env = append(env, "CERTLOOP_REHEARSAL=1")
	}
	if command := k.config.BeforeValidation; len(command.Args) > 0 {
		req.BeforeValidation = func(ctx context.Context) error { return command.Run(ctx, env...) }
	}
	command := k.config.AfterValidation
	if len(command.Args) == 0 {
		return
	}
	req.AfterValidation = func(ctx context.Context) error {
		// These two are what certbot gives its post-hook.
		renewed, failed := "", ""
		k.watcher.follow()
		if k.watcher.serial() != before {
			renewed = domains
			// The command may start a server, which must find all its files new.
			k.deployer.writeOutputs(k.watcher.material())
			k.deployer.reloadFirst(ctx, k.watcher.material())
		} else if !rehearsal {
			failed = domains
		}
		return command.Run(ctx, slices.Concat(env, []string{"RENEWED_DOMAINS=" + renewed, "FAILED_DOMAINS=" + failed})...)
	}
}

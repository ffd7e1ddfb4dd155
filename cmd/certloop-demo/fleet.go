package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/server/service"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/restapi/fleet"
	"github.com/certloop/certloop/state/db"
	"github.com/certloop/certloop/state/model"
)

const (
	fleetDir = "demo-fleet"
	day      = 24 * time.Hour

	fleetSettings = `
[admin]
listen = "127.0.0.1:0"

[api.budget]
zone = 500
`
)

// member is one of the agents that fill the admin page. Each runs once, and its state is what came of that.
type member struct {
	id, site, story string
	life            time.Duration // of its certificate
	settings        string        // more keys of its [[certificate]]

	fails, quiet, disabled bool
}

func members() []member {
	return []member{
		{id: "kitchen", site: "oslo", life: 90 * day, story: "all is well"},
		{id: "lobby", site: "oslo", life: 90 * day, story: "all is well"},
		{id: "workshop", site: "porto", life: 45 * day, story: "all is well, with a certificate of 45 days"},
		{id: "printer", site: "oslo", life: 64 * day, story: "its server does not reload", fails: true,
			settings: `reload = ["sh", "-c", "echo 'printd: the socket is in use' >&2; exit 1"]`},
		{id: "camera", site: "porto", life: 15 * time.Second, story: "switched off, with a certificate of 15 seconds"},
		{id: "sensor", site: "porto", life: 5 * time.Minute, story: "switched off, with a certificate of 5 minutes"},
		{id: "nas", site: "oslo", life: 90 * day, story: "its reports are off", quiet: true},
		{id: "kiosk", site: "porto", life: 90 * day, story: "disabled by the operator", disabled: true},
	}
}

// showFleet runs the members, and prints the way to the admin page. The caller must close their CA.
func (d *demo) showFleet(ctx context.Context) (_ *lab.Lab, err error) {
	ctx, cancel := context.WithTimeout(ctx, demoTimeout)
	defer cancel()
	c, err := service.Load(d.lab.ServerConfig)
	if err != nil {
		return nil, err
	}
	store, err := db.Open(ctx, c.Server.Database)
	if err != nil {
		return nil, err
	}
	defer store.Close()
	ca, err := d.startFleetCA(ctx)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			ca.Close()
		}
	}()

	d.out.printf("\n6. More agents, for the admin page\n")
	for _, m := range members() {
		if err := m.run(ctx, c.Server.Fleet(store, nil), ca); err != nil {
			return nil, fmt.Errorf("the agent %s: %w", m.id, err)
		}
		d.out.printf("   %-9s %s\n", m.id, m.story)
	}
	if err := store.RevokeAdminToken(ctx, name); err != nil && !errors.Is(err, db.ErrNotFound) {
		return nil, err
	}
	token, err := store.NewAdminToken(ctx, name, false)
	if err != nil {
		return nil, err
	}
	d.out.printf("\n   Open %s and log in with %s\n", d.lab.AdminURL, token)
	return ca, nil
}

// startFleetCA starts a second Pebble, since one with several lifetimes picks at random for an order that names none.
func (d *demo) startFleetCA(ctx context.Context) (*lab.Lab, error) {
	dir := filepath.Join(d.dir, fleetDir)
	if err := os.RemoveAll(dir); err != nil {
		return nil, err
	}
	if err := os.Mkdir(dir, 0o755); err != nil {
		return nil, err
	}
	profiles := map[string]time.Duration{}
	for _, m := range members() {
		profiles[m.id] = m.life
	}
	return lab.Start(ctx, lab.Options{Dir: dir, TokenService: d.lab.TokenURL, Pebble: lab.PebbleOptions{Resolver: d.lab.DNSAddr, Profiles: profiles}})
}

func (m member) run(ctx context.Context, f *fleet.Fleet, ca *lab.Lab) error {
	// An earlier demo in this folder has left an installation of this name.
	if err := f.Delete(ctx, name, m.id); err != nil && !errors.Is(err, fleet.ErrNotFound) {
		return err
	}
	code, err := f.NewCode(ctx, name, model.CodeRequest{Name: m.id, Labels: model.Labels{"site": m.site}, Life: time.Minute, Reuse: true})
	if err != nil {
		return err
	}
	a, err := m.newAgent(ca, code.Code)
	if err != nil {
		return err
	}
	defer a.Close()
	if err := a.RunOnce(ctx); err != nil && !m.fails {
		return err
	}
	if m.disabled {
		return f.Disable(ctx, name, m.id)
	}
	return nil
}

func (m member) newAgent(ca *lab.Lab, code string) (*agent.Agent, error) {
	path := filepath.Join(ca.Dir, m.id, "certloop.toml")
	if err := os.Mkdir(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	ca.Code = code
	certificate := fmt.Sprintf("\n[[certificate]]\nname = \"web\"\ndomains = [\"{installation}\"]\nprofile = %q\n%s\n", m.id, m.settings)
	if err := os.WriteFile(path, []byte(marker+ca.ResolverConfig()+ca.DeviceConfig()+certificate), 0o600); err != nil {
		return nil, err
	}
	c, err := device.Load(path)
	if err != nil {
		return nil, err
	}
	c.Agent.TokenService.Reports = !m.quiet
	return agent.New(c.Agent)
}

// Package daemon runs an agent as a service: with its listeners, SIGHUP, and systemd's notifications.
package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/metrics"
	"github.com/certloop/certloop/internal/version"
	"github.com/certloop/certloop/internal/wait"
)

// During a reload the lock is free for a moment, and a command may take it for this long.
const lockPatience = 5 * time.Minute

type daemon struct {
	load      func() (*device.Config, error)
	reloads   chan chan error     // each asks for a reload, and takes its outcome
	listeners map[endpoint]func() // each one's stop
	metrics   http.Handler

	// latest is the newest session, also while it is being replaced: listeners go on answering from its caches.
	latest atomic.Pointer[session]
}

type endpoint struct{ role, address string }

// Run runs until ctx ends. At SIGHUP or a reload command it calls load, and keeps the old configuration if the new one is of no use.
func Run(ctx context.Context, c *device.Config, load func() (*device.Config, error)) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	d := &daemon{load: load, reloads: make(chan chan error), listeners: map[endpoint]func(){}}
	registry := metrics.New()
	registry.OnScrape(d.collect)
	d.metrics = registry.Mux()
	defer d.stop()
	if err := d.apply(ctx, c, 0); err != nil {
		return err
	}
	d.log().Info("running", "version", version.String(), "certificates", len(c.Agent.Certificates))
	tell(systemd.SdNotifyReady)

	var watchdog <-chan time.Time
	if limit, _ := systemd.SdWatchdogEnabled(false); limit > 0 {
		watchdog = time.Tick(limit / 3)
	}
	for {
		outcome := make(chan error, 1)
		select {
		case <-ctx.Done():
			tell(systemd.SdNotifyStopping)
			return nil
		case <-watchdog:
			// This blocks if the cache that every handshake and client depends on is stuck.
			d.latest.Load().agent.Staples().Counts()
			tell(systemd.SdNotifyWatchdog)
			continue
		case <-hangups:
		case outcome = <-d.reloads:
		}
		refused, fatal := d.reload(ctx)
		outcome <- refused
		if fatal != nil && ctx.Err() == nil {
			return fatal
		}
		d.closeUnused()
	}
}

// tell does nothing unless systemd is listening.
func tell(state string) { _, _ = systemd.SdNotify(false, state) }

func (d *daemon) log() *slog.Logger { return d.latest.Load().config.Agent.Logger }

// Reload has the loop in Run reload, and waits for the outcome.
func (d *daemon) Reload(ctx context.Context) error {
	outcome := make(chan error, 1)
	select {
	case d.reloads <- outcome:
		return <-outcome
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// reload returns why the new configuration was refused, and why not even the old one runs any more.
func (d *daemon) reload(ctx context.Context) (refused, fatal error) {
	tell(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
	defer tell(systemd.SdNotifyReady)
	old := d.latest.Load().config
	c, err := d.load()
	if err == nil {
		err = d.apply(ctx, c, lockPatience)
		if err == nil {
			d.log().Info("reloaded the configuration", "certificates", len(c.Agent.Certificates))
			return nil, nil
		}
		fatal = d.apply(ctx, old, lockPatience)
	}
	d.log().Error("keeping the old configuration", "error", err)
	return fmt.Errorf("the daemon keeps its old configuration: %w", err), fatal
}

// apply replaces the agent.
func (d *daemon) apply(ctx context.Context, c *device.Config, patience time.Duration) error {
	if old := d.latest.Load(); old != nil {
		old.stop()
		if old.config.Agent.StateDir != c.Agent.StateDir {
			patience = 0
		}
	}
	s, err := newSession(ctx, c, patience)
	if err != nil {
		return err
	}
	d.latest.Store(s)
	if err := d.listen(ctx, c); err != nil {
		return err
	}
	s.start()
	return nil
}

// WithAgent waits out a reload.
func (d *daemon) WithAgent(ctx context.Context, do func(context.Context, *agent.Agent, *device.Config)) error {
	for !d.latest.Load().use(ctx, do) {
		if err := wait.For(ctx, 20*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

func (d *daemon) stop() {
	if s := d.latest.Load(); s != nil {
		s.stop()
	}
	for _, stop := range d.listeners {
		stop()
	}
}

// Package daemon runs an agent as a service: with its listeners, SIGHUP, and systemd's notifications.
package daemon

import (
	"context"
	"errors"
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
	"github.com/certloop/certloop/cmd/internal/device/control"
	"github.com/certloop/certloop/cmd/internal/metrics"
	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/internal/version"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/state"
)

// During a reload the lock is free for a moment, and a command may take it for this long.
const lockPatience = 5 * time.Minute

type daemon struct {
	config    *device.Config
	agent     atomic.Pointer[agent.Agent]
	stopAgent func()
	listeners map[endpoint]func() // each one's stop
	metrics   http.Handler
}

type endpoint struct{ role, address string }

// Run runs until ctx ends. At SIGHUP it calls load, and keeps the old configuration if the new one is of no use.
func Run(ctx context.Context, c *device.Config, load func() (*device.Config, error)) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	d := &daemon{listeners: map[endpoint]func(){}, stopAgent: func() {}}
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
		select {
		case <-ctx.Done():
			tell(systemd.SdNotifyStopping)
			return nil
		case <-watchdog:
			// This blocks if the cache that every handshake and client depends on is stuck.
			d.agent.Load().Staples().Counts()
			tell(systemd.SdNotifyWatchdog)
		case <-hangups:
			if err := d.reload(ctx, load); err != nil && ctx.Err() == nil {
				return err
			}
		}
	}
}

// tell does nothing unless systemd is listening.
func tell(state string) { _, _ = systemd.SdNotify(false, state) }

func (d *daemon) log() *slog.Logger { return d.config.Agent.Logger }

func (d *daemon) reload(ctx context.Context, load func() (*device.Config, error)) error {
	tell(systemd.SdNotifyReloading + "\n" + systemd.SdNotifyMonotonicUsec())
	defer tell(systemd.SdNotifyReady)
	old := d.config
	c, err := load()
	if err != nil {
		d.log().Error("keeping the old configuration", "error", err)
		return nil
	}
	if err := d.apply(ctx, c, lockPatience); err != nil {
		d.log().Error("keeping the old configuration", "error", err)
		return d.apply(ctx, old, lockPatience)
	}
	d.log().Info("reloaded the configuration", "certificates", len(c.Agent.Certificates))
	return nil
}

// apply replaces the agent. A listener whose address stays goes on answering, from the old cache until there is a new one.
func (d *daemon) apply(ctx context.Context, c *device.Config, patience time.Duration) error {
	d.stopAgent()
	d.stopAgent = func() {}
	if d.config != nil && d.config.Agent.StateDir != c.Agent.StateDir {
		patience = 0
	}
	a, err := agent.New(c.Agent)
	for start := time.Now(); errors.Is(err, state.ErrLocked) && time.Since(start) < patience && wait.For(ctx, 100*time.Millisecond) == nil; {
		tell(systemd.SdNotifyWatchdog)
		a, err = agent.New(c.Agent)
	}
	if err != nil {
		return err
	}
	d.agent.Store(a)
	if err := d.listen(ctx, c); err != nil {
		return errors.Join(err, a.Close())
	}
	stop := wait.Spawn(a.Run, func(ctx context.Context) {
		if err := control.Serve(ctx, a, c.Agent); err != nil {
			c.Agent.Logger.Warn("other certloop commands cannot reach this process", "error", err)
		}
	})
	d.config, d.stopAgent = c, func() {
		stop()
		_ = a.Close() // the lock goes with the process at the latest
	}
	return nil
}

func (d *daemon) listen(ctx context.Context, c *device.Config) error {
	handlers := map[endpoint]http.Handler{
		{"metrics", c.Metrics}:     d.metrics,
		{"responder", c.Responder}: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { d.agent.Load().Staples().ServeHTTP(w, r) }),
	}
	for e, stop := range d.listeners {
		if handlers[e] == nil {
			stop()
			delete(d.listeners, e)
		}
	}
	log := c.Agent.Logger
	for e, handler := range handlers {
		if e.address == "" || d.listeners[e] != nil {
			continue
		}
		l, err := conns.Listen(ctx, e.address)
		if err != nil {
			return fmt.Errorf("%s: %w", e.role, err)
		}
		log.Info("listening", "role", e.role, "address", l.Addr())
		d.listeners[e] = wait.Spawn(func(ctx context.Context) {
			if err := web.Serve(ctx, l, nil, handler, log); err != nil {
				log.Error("a listener has failed", "role", e.role, "error", err)
			}
		})
	}
	return nil
}

func (d *daemon) stop() {
	d.stopAgent()
	for _, stop := range d.listeners {
		stop()
	}
}

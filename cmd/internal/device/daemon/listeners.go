package daemon

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"time"

	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/control"
	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
)

const controlRole = "control"

// The sender of a reload that has changed state_dir gets this long to read its answer at the old socket.
const replyGrace = 200 * time.Millisecond

func (d *daemon) handlers(c *device.Config) map[endpoint]http.Handler {
	responder := func(w http.ResponseWriter, r *http.Request) { d.latest.Load().agent.Staples().ServeHTTP(w, r) }
	return map[endpoint]http.Handler{
		{"metrics", c.Metrics}:     d.metrics,
		{"responder", c.Responder}: http.HandlerFunc(responder),
	}
}

// listen opens the listeners that c names. One whose address stays goes on answering throughout.
func (d *daemon) listen(ctx context.Context, c *device.Config) error {
	handlers, log := d.handlers(c), c.Agent.Logger
	for e, stop := range d.listeners {
		if e.role != controlRole && handlers[e] == nil {
			stop()
			delete(d.listeners, e)
		}
	}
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
	if err := d.listenForCommands(c); err != nil {
		log.Warn("other certloop commands cannot reach this process", "error", err)
	}
	return nil
}

func (d *daemon) listenForCommands(c *device.Config) error {
	e := endpoint{controlRole, c.Agent.StateDir}
	if d.listeners[e] != nil {
		return nil
	}
	path, err := control.Socket(c)
	if err != nil {
		return err
	}
	l, err := conns.ListenUnix(path)
	if err != nil {
		return err
	}
	d.listeners[e] = wait.Spawn(func(ctx context.Context) {
		defer os.Remove(path)
		control.Serve(ctx, l, d)
	})
	return nil
}

// closeUnused closes the socket in a state directory that is no longer the daemon's.
func (d *daemon) closeUnused() {
	for e, stop := range d.listeners {
		if e.role == controlRole && e.address != d.latest.Load().config.Agent.StateDir {
			time.Sleep(replyGrace)
			stop()
			delete(d.listeners, e)
		}
	}
}

package control

import (
	"cmp"
	"context"
	"encoding/json"
	"io"
	"net"
	"time"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/internal/conns"
)

const (
	maxCommand     = 8 << 20 // a trial brings a file of roots
	maxClients     = 64
	messageTimeout = 30 * time.Second
	commandTimeout = 45 * time.Minute
)

// Daemon is what takes commands.
type Daemon interface {
	// WithAgent calls do with the running agent and its configuration. do's context ends when that agent is replaced.
	WithAgent(ctx context.Context, do func(context.Context, *agent.Agent, *device.Config)) error
	// Reload reads the configuration again, and fails if the old one stays.
	Reload(ctx context.Context) error
}

// Serve takes commands on l until ctx ends.
func Serve(ctx context.Context, l net.Listener, d Daemon) {
	conns.Serve(ctx, l, maxClients, func(conn net.Conn, trust func()) { serve(ctx, d, conn, trust) })
}

func serve(ctx context.Context, d Daemon, conn net.Conn, trust func()) {
	var cmd Command
	if conn.SetDeadline(time.Now().Add(messageTimeout)) != nil || json.NewDecoder(io.LimitReader(conn, maxCommand)).Decode(&cmd) != nil {
		return
	}
	trust()
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	ctx, warnings := collectWarnings(ctx)

	r, err := dispatch(ctx, d, cmd)
	if err != nil {
		r.Error = err.Error()
	}
	r.Warnings = warnings.all()
	if conn.SetDeadline(time.Now().Add(messageTimeout)) == nil {
		_ = json.NewEncoder(conn).Encode(r) // the client has gone
	}
}

func dispatch(ctx context.Context, d Daemon, cmd Command) (r Result, err error) {
	if cmd.Action == Reload {
		if err := d.Reload(ctx); err != nil {
			return r, err
		}
	}
	stopped := d.WithAgent(ctx, func(ctx context.Context, a *agent.Agent, c *device.Config) {
		if err = cmd.checkMeant(c); err == nil && cmd.Action != Reload {
			r, err = cmd.run(ctx, a, c)
		}
		r.Digest = c.Digest
	})
	return r, cmp.Or(stopped, err)
}

// Package control runs commands on a device's state: in the agent that holds its lock if that is a daemon,
// and else in this process.
package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/internal/unixsock"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	maxMessage     = 64 << 10
	maxClients     = 64
	messageTimeout = 5 * time.Second
	commandTimeout = 45 * time.Minute
	lockPatience   = 5 * time.Minute
	lockPoll       = 50 * time.Millisecond
)

// The actions.
const (
	Renew        = "renew"
	Revoke       = "revoke"
	RotateSecret = "rotate-secret"
)

// Command is something to do.
type Command struct {
	Action      string `json:"action"`
	Certificate string `json:"certificate,omitempty"`
	Reason      string `json:"reason,omitempty"`
}

type result struct {
	Error string `json:"error,omitempty"`
}

func (c Command) run(ctx context.Context, a *agent.Agent) error {
	switch c.Action {
	case Renew:
		return a.Renew(ctx, c.Certificate)
	case Revoke:
		return a.Revoke(ctx, c.Certificate, c.Reason)
	case RotateSecret:
		return a.RotateSecret(ctx)
	}
	return fmt.Errorf("the running certloop does not know the command %q: restart it", c.Action)
}

func socket(o agent.Options) (string, error) {
	dir, err := state.Inspect(o.StateDir)
	if err != nil {
		return "", err
	}
	return dir.ControlSocket(), nil
}

// Daemon runs an agent, and takes commands for it, until ctx ends.
func Daemon(ctx context.Context, o agent.Options) error {
	a, err := agent.New(o)
	if err != nil {
		return err
	}
	defer a.Close()
	path, err := socket(o)
	if err != nil {
		return err
	}
	l, err := unixsock.Listen(path)
	if err != nil {
		return fmt.Errorf("listen for commands: %w", err)
	}
	defer os.Remove(path)
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() {
		conns.Serve(ctx, l, maxClients, func(conn net.Conn, trust func()) { serve(ctx, a, conn, trust) })
	})
	a.Run(ctx)
	return nil
}

func serve(ctx context.Context, a *agent.Agent, conn net.Conn, trust func()) {
	var c Command
	if conn.SetDeadline(time.Now().Add(messageTimeout)) != nil || json.NewDecoder(io.LimitReader(conn, maxMessage)).Decode(&c) != nil {
		return
	}
	trust()
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	var r result
	if err := c.run(ctx, a); err != nil {
		r.Error = err.Error()
	}
	if conn.SetDeadline(time.Now().Add(messageTimeout)) == nil {
		_ = json.NewEncoder(conn).Encode(r) // the client has gone
	}
}

// Do runs c. If a process that takes no commands has the lock, it waits for that to finish.
func Do(ctx context.Context, o agent.Options, c Command) error {
	path, err := socket(o)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, commandTimeout+messageTimeout)
	defer cancel()
	for start := time.Now(); ; {
		a, err := agent.New(o)
		if err == nil {
			defer a.Close()
			return c.run(ctx, a)
		}
		if !errors.Is(err, state.ErrLocked) || time.Since(start) > lockPatience {
			return err
		}
		if conn, err := unixsock.Dial(ctx, path); err == nil {
			return ask(ctx, conn, c)
		}
		if err := wait.For(ctx, lockPoll); err != nil {
			return err
		}
	}
}

func ask(ctx context.Context, conn net.Conn, c Command) error {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	var r result
	err := json.NewEncoder(conn).Encode(c)
	if err == nil {
		err = json.NewDecoder(io.LimitReader(conn, maxMessage)).Decode(&r)
	}
	if err != nil {
		return fmt.Errorf("no answer from the running certloop: %w\n  see how far it got: certloop status", cmp.Or(context.Cause(ctx), err))
	}
	if r.Error != "" {
		return errors.New(r.Error)
	}
	return nil
}

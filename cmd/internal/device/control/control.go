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
	"time"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	maxCommand     = 64 << 10
	maxResult      = 1 << 30 // a status can list every entry of the staple cache
	maxClients     = 64
	messageTimeout = 30 * time.Second
	commandTimeout = 45 * time.Minute
	lockPatience   = 5 * time.Minute
	lockPoll       = 50 * time.Millisecond
)

// The actions.
const (
	Renew            = "renew"
	Revoke           = "revoke"
	Refresh          = "refresh"
	RotateSecret     = "rotate-secret"
	RotateAccountKey = "rotate-account-key"
	Enrol            = "enrol"

	status = "status"
)

// Command is something to do.
type Command struct {
	Action      string `json:"action"`
	Certificate string `json:"certificate,omitempty"`
	Serial      string `json:"serial,omitempty"`
	Reason      string `json:"reason,omitempty"`
	Meant       string `json:"meant,omitempty"` // what the sender's configuration says of the certificate; Do fills it in
}

type result struct {
	Error  string        `json:"error,omitempty"`
	Status *agent.Status `json:"status,omitempty"`
}

func (c Command) run(ctx context.Context, a *agent.Agent) (*agent.Status, error) {
	switch c.Action {
	case Renew:
		return nil, a.Renew(ctx, c.Certificate)
	case Revoke:
		return nil, a.Revoke(ctx, c.Certificate, c.Serial, c.Reason)
	case Refresh:
		return nil, a.Refresh(ctx)
	case RotateSecret:
		return nil, a.RotateSecret(ctx)
	case RotateAccountKey:
		return nil, a.RotateAccountKeys(ctx)
	case Enrol:
		_, err := a.Enrol(ctx)
		return nil, err
	case status:
		s, err := a.Status(ctx)
		return &s, err
	}
	return nil, fmt.Errorf("the running certloop does not know the command %q: restart it", c.Action)
}

// describe is empty for a certificate that is not configured.
func describe(o agent.Options, name string) string {
	for _, c := range o.Certificates {
		if c.Name == name {
			return fmt.Sprintln(c.Domains, c.KeyType, c.KeyPolicy, c.Profile, c.PreferredChain, c.MustStaple)
		}
	}
	return ""
}

func socket(o agent.Options) (string, error) {
	dir, err := state.Inspect(o.StateDir)
	if err != nil {
		return "", err
	}
	return dir.ControlSocket(), nil
}

// Serve takes commands for an agent until ctx ends.
func Serve(ctx context.Context, a *agent.Agent, o agent.Options) error {
	path, err := socket(o)
	if err != nil {
		return err
	}
	l, err := conns.ListenUnix(path)
	if err != nil {
		return err
	}
	defer os.Remove(path)
	conns.Serve(ctx, l, maxClients, func(conn net.Conn, trust func()) { serve(ctx, a, o, conn, trust) })
	return nil
}

func serve(ctx context.Context, a *agent.Agent, o agent.Options, conn net.Conn, trust func()) {
	var c Command
	if conn.SetDeadline(time.Now().Add(messageTimeout)) != nil || json.NewDecoder(io.LimitReader(conn, maxCommand)).Decode(&c) != nil {
		return
	}
	trust()
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	var r result
	var err error
	if c.Meant != describe(o, c.Certificate) {
		r.Error = fmt.Sprintf("the running certloop has another configuration of %q, so nothing was done\n  reload it first: systemctl reload certloop, or SIGHUP", c.Certificate)
	} else if r.Status, err = c.run(ctx, a); err != nil {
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
			_, err = c.run(ctx, a)
			return err
		}
		if !errors.Is(err, state.ErrLocked) || time.Since(start) > lockPatience {
			return err
		}
		if conn, err := conns.DialUnix(ctx, path); err == nil {
			c.Meant = describe(o, c.Certificate)
			_, err = ask(ctx, conn, c)
			return err
		}
		if err := wait.For(ctx, lockPoll); err != nil {
			return err
		}
	}
}

// Status reads the status from disk, and adds what only a running daemon knows: its staple cache as it is now.
func Status(ctx context.Context, o agent.Options) (agent.Status, error) {
	path, err := socket(o)
	if err != nil {
		return agent.Status{}, err
	}
	var running *agent.Status
	asking, cancel := context.WithTimeout(ctx, messageTimeout)
	defer cancel()
	if conn, err := conns.DialUnix(asking, path); err == nil {
		if running, _ = ask(asking, conn, Command{Action: status}); running != nil {
			o.StapleSources = agent.StapleSources{}
		}
	}
	s, err := agent.Inspect(ctx, o)
	if running != nil {
		s.Staples, s.OK = running.Staples, s.OK && running.OK
	}
	return s, err
}

func ask(ctx context.Context, conn net.Conn, c Command) (*agent.Status, error) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	var r result
	err := json.NewEncoder(conn).Encode(c)
	if err == nil {
		err = json.NewDecoder(io.LimitReader(conn, maxResult)).Decode(&r)
	}
	if err != nil {
		return nil, fmt.Errorf("no answer from the running certloop: %w\n  see how far it got: certloop status", cmp.Or(context.Cause(ctx), err))
	}
	if r.Error != "" {
		return nil, errors.New(r.Error)
	}
	return r.Status, nil
}

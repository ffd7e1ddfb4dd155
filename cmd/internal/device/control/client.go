package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/sandbox"
	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	maxResult = 1 << 30 // a status can list every entry of the staple cache

	// A command waits this long for a process that has the lock and takes no commands.
	lockPatience = 5 * time.Minute
	// run --once leaves the work to another that is under way. It only waits for a daemon that is starting.
	oncePatience = 2 * time.Second
	lockPoll     = 50 * time.Millisecond
)

var errNoDaemon = errors.New("no certloop daemon is running")

// Do runs a command. If a process that takes no commands has the lock, it waits for that to finish.
func Do(ctx context.Context, c *device.Config, cmd Command) (Result, error) {
	patience := lockPatience
	if cmd.Action == RunOnce {
		patience = oncePatience
	}
	for start := time.Now(); ; {
		r, err := runHere(ctx, c, cmd)
		if !errors.Is(err, state.ErrLocked) || time.Since(start) > patience {
			return r, err
		}
		r, err = askDaemon(ctx, c, cmd)
		if !errors.Is(err, errNoDaemon) {
			return r, err
		}
		if calledByLockHolder(c) {
			return r, errors.New("this command is a hook of the certloop that has the state directory, and would wait for itself\n" +
				"  a hook can use status, doctor, tlsa, server-config and check; run anything else afterwards")
		}
		if err := wait.For(ctx, lockPoll); err != nil {
			return r, err
		}
	}
}

func runHere(ctx context.Context, c *device.Config, cmd Command) (Result, error) {
	o := c.Agent
	if cmd.Action == Rehearse {
		o = withSandboxChecks(c)
	}
	a, err := agent.New(o)
	if err != nil {
		return Result{}, err
	}
	defer a.Close()
	return cmd.run(ctx, a, c)
}

// withSandboxChecks has a rehearsal outside the daemon check what the service's unit would forbid.
func withSandboxChecks(c *device.Config) agent.Options {
	o, unit := c.Agent, sandbox.Load("/", c.Path)
	if unit != nil {
		o.Rehearsals.MoreChecks = func(cert agent.Certificate) []state.Check {
			return append(c.NotifyChecks(), unit.Checks(o.StateDir, cert)...)
		}
	}
	return o
}

// Examine makes those checks of a certificate's rehearsal that change nothing outside: in the daemon if that runs
// with the same configuration, and else here. It takes no lock.
func Examine(ctx context.Context, c *device.Config, name string) ([]state.Check, error) {
	if DaemonRuns(ctx, c) {
		if r, err := askDaemon(ctx, c, Command{Action: examine, Certificate: name}); err == nil {
			return r.Checks, nil
		}
	}
	return agent.Examine(ctx, withSandboxChecks(c), name)
}

// DaemonRuns reports whether a daemon of this release answers.
func DaemonRuns(ctx context.Context, c *device.Config) bool {
	_, err := askWithin(ctx, c, Command{Action: ping}, statusTimeout)
	return err == nil
}

// askDaemon returns errNoDaemon if nothing listens at the socket.
func askDaemon(ctx context.Context, c *device.Config, cmd Command) (Result, error) {
	return askWithin(ctx, c, cmd, commandTimeout+messageTimeout)
}

func askWithin(ctx context.Context, c *device.Config, cmd Command, timeout time.Duration) (Result, error) {
	path, err := Socket(c)
	if err != nil {
		return Result{}, err
	}
	ctx, cancel := wait.Within(ctx, timeout)
	defer cancel()
	conn, err := conns.DialUnix(ctx, path)
	if errors.Is(err, syscall.EAGAIN) {
		return Result{}, fmt.Errorf("no answer from the running certloop: %w", err)
	}
	if err != nil {
		return Result{}, errNoDaemon
	}
	defer conn.Close()
	if cmd.waitsForCaller(os.Getenv("CERTLOOP_NAME")) && calledByLockHolder(c) {
		return Result{}, errors.New("this command is a hook of the running certloop, and would wait for the work that has started it\n" +
			"  a hook can use status, doctor, tlsa, server-config and check, and renew another certificate")
	}
	cmd.Meant, cmd.Digest = describe(c.Agent, cmd.Certificate), c.Digest
	r, err := exchange(ctx, conn, cmd)
	for _, warning := range r.Warnings {
		cmp.Or(c.Agent.Logger, slog.New(slog.DiscardHandler)).Warn(warning)
	}
	return r, err
}

func exchange(ctx context.Context, conn net.Conn, cmd Command) (Result, error) {
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	var r Result
	err := json.NewEncoder(conn).Encode(cmd)
	if err == nil {
		err = json.NewDecoder(io.LimitReader(conn, maxResult)).Decode(&r)
	}
	if err != nil {
		return r, fmt.Errorf("no answer from the running certloop: %w\n  see how far it got: certloop status", cmp.Or(context.Cause(ctx), err))
	}
	if r.Error != "" {
		return r, errors.New(r.Error)
	}
	return r, nil
}

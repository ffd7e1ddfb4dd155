package daemon

import (
	"context"
	"errors"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/control"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

// session is one agent with its configuration, from one reload to the next.
type session struct {
	agent  *agent.Agent
	config *device.Config

	ctx    context.Context // ends when the session is stopped
	cancel context.CancelFunc
	work   sync.WaitGroup // the agent's loops, and commands

	mu      sync.Mutex
	running bool
	close   func() // releases the state directory, once
}

// newSession waits for the state directory's lock for as long as patience.
func newSession(ctx context.Context, c *device.Config, patience time.Duration) (*session, error) {
	o := c.Agent
	o.Logger = control.ShareWarnings(o.Logger)
	a, err := agent.New(o)
	for start := time.Now(); errors.Is(err, state.ErrLocked) && time.Since(start) < patience; {
		if wait.For(ctx, 100*time.Millisecond) != nil {
			break
		}
		tell(systemd.SdNotifyWatchdog)
		a, err = agent.New(o)
	}
	if err != nil {
		return nil, err
	}
	s := &session{agent: a, config: c}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.close = sync.OnceFunc(func() { _ = a.Close() }) // the lock goes with the process at the latest
	return s, nil
}

func (s *session) start() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.running = true
	s.work.Go(func() { s.agent.Run(s.ctx) })
}

// use calls do if the session is running, and reports whether it has.
func (s *session) use(ctx context.Context, do func(context.Context, *agent.Agent, *device.Config)) bool {
	s.mu.Lock()
	running := s.running
	if running {
		s.work.Add(1)
	}
	s.mu.Unlock()
	if !running {
		return false
	}
	defer s.work.Done()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(s.ctx, func() { cancel(errors.New("the daemon was reloaded or stopped meanwhile")) })()
	do(ctx, s.agent, s.config)
	return true
}

// stop ends the agent and its commands, and releases the state directory. It may be called again.
func (s *session) stop() {
	s.mu.Lock()
	s.running = false
	s.mu.Unlock()
	s.cancel()
	s.work.Wait()
	s.close()
}

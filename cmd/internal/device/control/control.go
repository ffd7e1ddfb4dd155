// Package control runs commands on a device's state: in the agent that holds its lock if that is a daemon,
// and else in this process. A command and its result are each one line of JSON on the daemon's Unix socket.
package control

import (
	"context"
	"errors"
	"fmt"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/state"
)

// The actions.
const (
	Renew            = "renew"
	Revoke           = "revoke"
	Refresh          = "refresh"
	RotateSecret     = "rotate-secret"
	RotateAccountKey = "rotate-account-key"
	Enrol            = "enrol"
	RunOnce          = "run-once"
	Rehearse         = "rehearse"
	Delete           = "delete"
	Reload           = "reload"

	status  = "status"
	examine = "examine"
	ping    = "ping"
)

// Command is something to do.
type Command struct {
	Action      string `json:"action"`
	Certificate string `json:"certificate,omitempty"`
	Serial      string `json:"serial,omitempty"`
	Reason      string `json:"reason,omitempty"`
	Hooks       bool   `json:"hooks,omitempty"` // a rehearsal runs them
	Trial       *Trial `json:"trial,omitempty"` // a rehearsal orders from this CA

	// These say what the sender's configuration is, so that a daemon with another one refuses. Do fills them in.
	Meant  string `json:"meant,omitempty"`  // of the certificate
	Digest string `json:"digest,omitempty"` // of everything
}

// Trial is the CA of a rehearsal that goes all the way. The other fields count only if it is not configured.
type Trial struct {
	Directory   string `json:"directory"`
	AcceptTerms bool   `json:"accept_terms,omitempty"`
	Roots       []byte `json:"roots,omitempty"` // in PEM
	EABKeyID    string `json:"eab_key_id,omitempty"`
	EABKey      []byte `json:"eab_key,omitempty"`
}

// Result is what a command has come to.
type Result struct {
	Error    string        `json:"error,omitempty"`
	Warnings []string      `json:"warnings,omitempty"` // that the daemon has logged for the command
	Status   *agent.Status `json:"status,omitempty"`
	Checks   []state.Check `json:"checks,omitempty"`
	Deleted  agent.Deleted `json:"deleted,omitzero"`
	Digest   string        `json:"digest,omitempty"` // of the daemon's configuration
}

// run does the command with an agent that has the configuration c.
func (cmd Command) run(ctx context.Context, a *agent.Agent, c *device.Config) (r Result, err error) {
	switch cmd.Action {
	case Renew:
		err = a.Renew(ctx, cmd.Certificate)
	case Revoke:
		err = a.Revoke(ctx, cmd.Certificate, cmd.Serial, cmd.Reason)
	case Refresh:
		err = a.Refresh(ctx)
	case RotateSecret:
		err = a.RotateSecret(ctx)
	case RotateAccountKey:
		err = a.RotateAccountKeys(ctx)
	case Enrol:
		_, err = a.Enrol(ctx)
	case RunOnce:
		err = a.RunOnce(ctx)
	case Rehearse:
		r.Checks, err = cmd.rehearse(ctx, a, c)
	case examine:
		r.Checks, err = a.Examine(ctx, cmd.Certificate)
	case Delete:
		r.Deleted, err = a.Delete(cmd.Certificate)
	case status:
		r.Status = new(agent.Status)
		*r.Status, err = a.Observe(ctx)
	case ping:
	default:
		err = fmt.Errorf("the running certloop does not know the command %q: restart it", cmd.Action)
	}
	return r, err
}

func (cmd Command) rehearse(ctx context.Context, a *agent.Agent, c *device.Config) ([]state.Check, error) {
	t := cmd.Trial
	if t == nil {
		return a.Rehearse(ctx, cmd.Certificate, cmd.Hooks)
	}
	ca, configured := c.FindCA(t.Directory)
	if !configured {
		ca = acme.CA{Directory: t.Directory, AcceptTerms: t.AcceptTerms, EABKeyID: t.EABKeyID, EABKey: t.EABKey}
	}
	if !configured && t.Roots != nil {
		roots, err := pki.ReadCertificates(t.Roots)
		if err != nil {
			return nil, err
		}
		ca.Roots = pki.Pool(roots...)
	}
	return a.Trial(ctx, cmd.Certificate, ca, cmd.Hooks)
}

// checkMeant fails unless a daemon with the configuration c would do what the sender means.
func (cmd Command) checkMeant(c *device.Config) error {
	const advice = "so nothing was done\n  reload it first: systemctl reload certloop, or certloop reload"
	needsAll := cmd.Action == RunOnce || cmd.Action == Rehearse || cmd.Action == examine
	switch {
	case cmd.Meant != describe(c.Agent, cmd.Certificate):
		return fmt.Errorf("the running certloop has another configuration of %q, %s", cmd.Certificate, advice)
	case needsAll && cmd.Digest != c.Digest:
		return errors.New("the running certloop has another configuration, " + advice)
	}
	return nil
}

// describe is empty for a certificate that is not configured. Other releases compare it too, so it must not change.
func describe(o agent.Options, name string) string {
	for _, c := range o.Certificates {
		if c.Name == name {
			return fmt.Sprintln(c.Domains, c.KeyType, c.KeyPolicy, c.Profile, c.PreferredChain, c.MustStaple)
		}
	}
	return ""
}

// Socket is the path of the daemon's socket.
func Socket(c *device.Config) (string, error) {
	dir, err := state.Inspect(c.Agent.StateDir)
	if err != nil {
		return "", err
	}
	return dir.ControlSocket(), nil
}

package control

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/staple"
)

// The daemon looks at the servers for a status, which takes a few seconds if one hangs.
const statusTimeout = 10 * time.Second

// What is known of the daemon.
const (
	DaemonRunning  = "running"
	DaemonOutdated = "running with another configuration"
	DaemonAbsent   = "not running"
	DaemonSilent   = "not answering"
)

// Report is the status of a device and of its daemon.
type Report struct {
	agent.Status
	Daemon string `json:"daemon"`
}

// Status reads the status from disk, looks at the servers, and adds what only a running daemon knows.
func Status(ctx context.Context, c *device.Config) (Report, error) {
	o := c.Agent
	answer, err := askWithin(ctx, c, Command{Action: status}, statusTimeout)
	r := Report{Daemon: DaemonRunning}
	switch {
	case errors.Is(err, errNoDaemon):
		r.Daemon = DaemonAbsent
	case answer.Status == nil:
		r.Daemon = DaemonSilent
	case answer.Digest != "" && answer.Digest != c.Digest:
		r.Daemon = DaemonOutdated
	}
	running := answer.Status
	if err != nil {
		running = nil
	}
	if running != nil {
		o.StapleSources = agent.StapleSources{} // the daemon's cache is more recent than its files
	}
	r.Status, err = agent.Observe(ctx, o)
	if running != nil {
		r.merge(*running)
	}
	r.OK = r.OK && r.Daemon != DaemonSilent
	return r, err
}

// merge adds the daemon's staples, and faults that it knows of and the disk does not show.
func (r *Report) merge(running agent.Status) {
	r.Staples, r.OK = running.Staples, r.OK && running.OK
	for _, theirs := range running.Certificates {
		for n, ours := range r.Certificates {
			if ours.Name == theirs.Name && ours.OK && !theirs.OK {
				r.Certificates[n] = theirs
			}
		}
	}
}

// Narrow leaves only these certificates in the report, and judges it by them, the daemon and the token service alone.
func (r *Report) Narrow(certificates []agent.Certificate) {
	r.Certificates = slices.DeleteFunc(r.Certificates, func(s agent.CertificateStatus) bool {
		return !slices.ContainsFunc(certificates, func(c agent.Certificate) bool { return c.Name == s.Name })
	})
	r.Staples, r.Bundles = []staple.Status{}, []agent.BundleStatus{}
	r.OK = r.Daemon != DaemonSilent && r.Refused == "" && !slices.ContainsFunc(r.Certificates, func(s agent.CertificateStatus) bool { return !s.OK })
}

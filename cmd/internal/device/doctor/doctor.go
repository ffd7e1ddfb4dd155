// Package doctor checks whether a device's certificates can be had and deployed, and says how to mend what is not so.
// It changes nothing that others can see.
package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/cmd/internal/checkup"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/control"
	"github.com/certloop/certloop/dnschallenge"
	"github.com/certloop/certloop/state"
)

const timeout = 5 * time.Minute

type examination struct {
	*device.Config
	*checkup.Report
	installation state.Installation
	cas          []acme.About // those that answered
}

// Examine checks the configuration at path, and all that it names.
func Examine(ctx context.Context, path string) *checkup.Report {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	c, err := device.Load(path)
	e := &examination{Config: c, Report: checkup.New()}
	if !e.Add(checkup.Finding{Check: "configuration", OK: true, Expected: "a valid file", Found: path, Fix: configurationFix(path)}, err) {
		return e.Report
	}
	e.checkFiles(path)
	issuer, err := e.open()
	if !e.Add(checkup.Finding{Check: "state", OK: true, Expected: "files that certloop can read", Found: "readable", Fix: "do as the message says; if a permission is denied, run this again with sudo"}, err) {
		return e.Report
	}
	defer issuer.Close()
	for _, ca := range c.Agent.CAs {
		e.checkCA(ctx, issuer, ca)
	}
	if c.Agent.TokenService.URL != "" {
		e.checkTokenService(ctx)
	}
	e.checkDomains(ctx)
	e.checkRenewals(ctx)
	return e.Report
}

func configurationFix(path string) string {
	f, err := os.Open(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "write one with certloop init or certloop import, or name yours with --config"
	case errors.Is(err, fs.ErrPermission):
		return "root is needed: run this again with sudo"
	case err == nil:
		_ = f.Close() // nothing was written
	}
	return "correct those lines"
}

func (e *examination) open() (*acme.Issuer, error) {
	dir, err := state.Inspect(e.Agent.StateDir)
	if err != nil {
		return nil, err
	}
	if e.installation, err = dir.Installation(); err != nil {
		return nil, err
	}
	for _, c := range e.Agent.Certificates {
		files, err := dir.Certificate(c.Name)
		if err == nil {
			_, err = files.Live()
		}
		if err == nil {
			_, err = files.Progress()
		}
		if err != nil {
			return nil, err
		}
	}
	return acme.New(acme.Options{State: dir, CAs: e.Agent.CAs})
}

func (e *examination) checkCA(ctx context.Context, issuer *acme.Issuer, ca acme.CA) {
	about, err := issuer.About(ctx, ca.Directory)
	if !e.Add(checkup.Finding{
		Check: "CA " + ca.Directory, OK: true, Expected: "an ACME directory", Found: "it answers",
		Fix: "check the URL, the setting trust, the network and the clock",
	}, err) {
		return
	}
	e.cas = append(e.cas, about)
	found := fmt.Sprintf("%s ahead of the CA's", about.ClockAhead)
	if about.ClockAhead < 0 {
		found = fmt.Sprintf("%s behind the CA's", -about.ClockAhead)
	}
	e.Add(checkup.Finding{
		Check: "clock", OK: about.ClockAhead.Abs() < time.Minute, Expected: "within a minute of the CA's", Found: found,
		Fix: "set it, and keep it set: timedatectl set-ntp true",
	}, nil)
}

// checkRenewals makes those checks of a rehearsal that change nothing outside: in the daemon, if one runs.
func (e *examination) checkRenewals(ctx context.Context) {
	for _, c := range e.Agent.Certificates {
		checks, err := control.Examine(ctx, e.Config, c.Name)
		if err != nil {
			checks = append(checks, state.Judge("renewal", "its checks can be made", "", "do as the message says", err))
		}
		for _, check := range checks {
			// What several certificates share, such as their CA, is said once.
			said := slices.ContainsFunc(e.Findings, func(f checkup.Finding) bool { return f.Check == check.Name && f.Found == check.Found })
			if shared := strings.HasPrefix(check.Name, "CA") || strings.HasPrefix(check.Name, "account"); !shared || !said {
				e.AddCheck(c.Name, check)
			}
		}
	}
}

func (e *examination) checkTokenService(ctx context.Context) {
	o := e.Agent.TokenService
	service, err := dnschallenge.NewService(o.URL, o.Roots)
	if err == nil {
		defer service.Close()
		err = service.Health(ctx)
	}
	if !e.Add(checkup.Finding{Check: "token service", OK: true, Expected: "it can publish tokens", Found: "healthy", Fix: "check the URL and the network, then ask its operator"}, err) {
		return
	}
	f := checkup.Finding{Check: "enrolment", OK: true, Expected: "the service knows this device", Found: e.installation.Name}
	if e.installation.Name == "" {
		err, f.Fix = errors.New(cmp.Or(e.installation.Error, "not enrolled yet")), "certloop init --enroll-code CODE"
	} else {
		// Deleting a token that was never there proves the secret, and changes nothing.
		absent := []dnschallenge.Record{{Value: "doctor"}}
		if err = service.Delete(ctx, e.installation.Secret, absent); err != nil && e.installation.NextSecret != "" {
			err = service.Delete(ctx, e.installation.NextSecret, absent)
		}
		f.Fix = "ask the service's operator whether " + e.installation.Name + " has been disabled"
	}
	e.Add(f, err)
}

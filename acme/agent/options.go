package agent

import (
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/state"
)

// InstallationName stands, at the end of a domain, for the name that the token service gave this device.
const InstallationName = "{installation}"

// Options configure an Agent.
type Options struct {
	StateDir     string
	CAs          []acme.CA // tried in order
	TokenService TokenService
	Certificates []Certificate
	Logger       *slog.Logger // nil discards
}

// TokenService is where the device publishes its dns-01 tokens.
type TokenService struct {
	URL   string
	Roots *x509.CertPool // nil means the system's

	EnrollCode string // used once

	// Addresses, and those of Interfaces, become the A and AAAA records of the installation's name.
	Addresses  []netip.Addr
	Interfaces []string
}

// Certificate is a certificate to keep.
type Certificate struct {
	Name           string   // it appears as <StateDir>/live/<Name>
	Domains        []string // may end in InstallationName
	KeyType        acme.KeyType
	Profile        string
	PreferredChain string

	Publisher acme.Publisher // nil means the token service

	Reload Command // run after each new certificate, until it succeeds
}

// Command is a program and its arguments, run without a shell.
type Command struct {
	Args    []string
	Dir     string
	Timeout time.Duration // 0 means a minute
}

func (o Options) check() error {
	if o.StateDir == "" {
		return errors.New("the agent needs a state directory")
	}
	seen := map[string]bool{}
	for _, c := range o.Certificates {
		if err := state.CheckName(c.Name); err != nil {
			return fmt.Errorf("certificate name %q: %w", c.Name, err)
		}
		// Some file systems do not tell cases apart.
		if seen[strings.ToLower(c.Name)] {
			return fmt.Errorf("two certificates are named %q", c.Name)
		}
		seen[strings.ToLower(c.Name)] = true
		if c.needsService() && o.TokenService.URL == "" {
			return fmt.Errorf("certificate %q needs a token service", c.Name)
		}
	}
	return nil
}

func (c Certificate) needsService() bool {
	return c.Publisher == nil || slices.ContainsFunc(c.Domains, func(d string) bool { return strings.Contains(d, InstallationName) })
}

// domains puts the installation's name in.
func (c Certificate) domains(installation string) []string {
	domains := make([]string, len(c.Domains))
	for n, d := range c.Domains {
		domains[n] = strings.Replace(d, InstallationName, installation, 1)
	}
	return domains
}

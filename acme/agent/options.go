package agent

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/dane"
	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/bundle"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/staple/watch"
	"github.com/certloop/certloop/state"
)

// InstallationName stands, at the end of a domain, for the name that the token service gave this device.
const InstallationName = "{installation}"

// Options configure an Agent. Only StateDir is always needed. docs/configuration.md explains the matching settings.
type Options struct {
	StateDir     string
	CAs          []acme.CA // tried in order
	TokenService TokenService
	Certificates []Certificate

	// The agent sets these two caches' folders, loggers and clocks.
	Staples staple.Options
	CRLs    crl.Options

	StapleSources StapleSources // certificates that are not the agent's own
	OnStaples     Command       // run once for each burst of changes to their staples
	Bundles       []Bundle

	// Notify, if set, gets each event at least once: after an error it is sent again.
	Notify       func(context.Context, Event) error
	FailingAfter time.Duration // how long a failure lasts before it is an event; 0 means six hours

	Rehearsals Rehearsals

	Logger      *slog.Logger      // nil discards
	CATransport http.RoundTripper // as acme.Options.Transport
	Now         func() time.Time  // as acme.Options.Now
}

type (
	// Command is a program and its arguments, run without a shell. For its fields: go doc acme/hook.Command
	Command = hook.Command
	// Target is a server that presents a certificate. For its fields: go doc acme/deploy.Target
	Target = deploy.Target
	// Output is a file that a Target reads. For its fields: go doc acme/deploy.Output
	Output = deploy.Output
	// StapleSources are files and folders of certificates to staple. For its fields: go doc staple/watch.Sources
	StapleSources = watch.Sources
	// StapleFile is a file with a certificate to staple. For its fields: go doc staple/watch.File
	StapleFile = watch.File
	// Bundle is a file of current CRLs, for a server that checks client certificates.
	// For its fields: go doc staple/bundle.Bundle
	Bundle = bundle.Bundle
	// BundleStatus is a Bundle at one moment. For its fields: go doc staple/bundle.Status
	BundleStatus = bundle.Status
)

// TokenService is where the device publishes its dns-01 tokens.
type TokenService struct {
	URL        string
	Roots      *x509.CertPool // nil means the system's
	EnrollCode string         // used once

	// Addresses, and those of Interfaces, become the A and AAAA records of the installation's name.
	Addresses  []netip.Addr
	Interfaces []string

	// Reports has the agent tell the service how its certificates are doing: after a change, at the end of RunOnce,
	// and daily. A device that the service has disabled learns of it that way, and its Status fails.
	Reports bool
	// ReportAllDomains lets reports name domains outside the service's zone.
	ReportAllDomains bool
}

// Certificate is a certificate to keep. acme.Request explains its fields.
type Certificate struct {
	Name           string   // it appears as <StateDir>/live/<Name>
	Domains        []string // may end in InstallationName
	KeyType        acme.KeyType
	KeyPolicy      acme.KeyPolicy
	Profile        string
	PreferredChain string
	MustStaple     bool

	// Challenges are the types that Publisher can answer, best first. nil leaves that to it: see acme.TypedPublisher.
	Challenges []string
	Publisher  acme.Publisher // nil means the token service; one that is an io.Closer is closed with the agent

	Deploy []Target // the other programs that need the certificate

	CAs        []string      // the names or directory URLs of those that may issue it; nil means all that are not NamedOnly
	Methods    []acme.Method // for domains that Publisher does not prove; a nil Publisher is the token service here too
	CommonName string
	Manual     bool // only Renew replaces it

	DANE *dane.Options // nil means that no TLSA record names the key

	// These enclose each validation. Use them to stop and start a server whose port a listener needs.
	BeforeValidation, AfterValidation Command

	// Undecided are questions for a person. Status fails while there are any.
	Undecided []string

	// Revision is any text that changes with the settings that the agent cannot compare, such as a Publisher's.
	// A change makes a rehearsal due.
	Revision string
}

func (o Options) check() error {
	if o.StateDir == "" || len(o.Certificates) > 0 && len(o.CAs) == 0 {
		return errors.New("the agent needs a state directory, and a CA for its certificates")
	}
	seen := map[string]bool{}
	for _, c := range o.Certificates {
		if err := state.CheckName(c.Name); err != nil {
			return fmt.Errorf("certificate name %q: %w", c.Name, err)
		}
		if c.NeedsService() && o.TokenService.URL == "" {
			return fmt.Errorf("certificate %q needs a token service", c.Name)
		}
		// Some file systems do not tell cases apart.
		names := []string{strings.ToLower(c.Name)}
		for _, t := range c.Deploy {
			names = append(names, c.Name+"/"+t.Name)
		}
		for _, name := range names {
			if seen[name] {
				return fmt.Errorf("the name %q is used twice", name)
			}
			seen[name] = true
		}
	}
	return nil
}

// NeedsService reports whether the certificate depends on the token service, for its tokens or its names.
func (c Certificate) NeedsService() bool {
	return slices.ContainsFunc(c.AllMethods(), func(m acme.Method) bool { return m.Publisher == nil }) ||
		slices.ContainsFunc(c.Domains, func(d string) bool { return strings.Contains(d, InstallationName) })
}

// AllMethods returns Methods and, if those leave any domains, a Method of the certificate's own Publisher for the rest.
func (c Certificate) AllMethods() []acme.Method {
	rest := slices.Clone(c.Domains)
	for _, m := range c.Methods {
		rest = slices.DeleteFunc(rest, func(d string) bool { return slices.Contains(m.Domains, d) })
	}
	if len(rest) == 0 && len(c.Methods) > 0 {
		return c.Methods
	}
	return append(slices.Clone(c.Methods), acme.Method{Domains: rest, Challenges: c.Challenges, Publisher: c.Publisher})
}

// revision is a digest of what a rehearsal depends on.
func (c Certificate) revision() string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %q %q", c.Revision, c.Domains, c.Challenges, c.CAs, c.Profile))
	return fmt.Sprintf("%.12x", sum)
}

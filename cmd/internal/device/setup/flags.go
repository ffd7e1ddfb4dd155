// Package setup does the work of certloop init: it turns flags, or answers on a terminal, into configuration.
package setup

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// DefaultName is the name of a certificate that is given none.
const DefaultName = "main"

// Flags are what a user asks of init. An empty field asks for nothing.
type Flags struct {
	CA, Email, Trust     string
	AcceptTerms          bool
	EABKeyID, EABKeyFile string

	Service, Code, CodeFile string

	Name             string
	Domains, Presets []string

	Webroots              []string
	HTTPListen, TLSListen string
	DNS, DNSSecretFile    string
	DNSOptions            []string // KEY=VALUE
}

// Normalize checks each flag, and puts it into the form in which it is written and compared.
func (f *Flags) Normalize() error {
	err := cmp.Or(
		normalize("--ca", &f.CA, caName),
		normalize("--email", &f.Email, config.Email),
		normalize("--trust", &f.Trust, filepath.Abs),
		normalize("--eab-key-id", &f.EABKeyID, config.Text),
		normalize("--eab-key-file", &f.EABKeyFile, secretFile),
		normalize("--token-service", &f.Service, config.URL(true)),
		normalize("--name", &f.Name, certificateName),
		normalizeAll("--domain", &f.Domains, device.Domain),
		normalizeAll("--preset", &f.Presets, config.OneOf(deploy.Presets()...)),
		normalizeAll("--webroot", &f.Webroots, filepath.Abs),
		normalize("--http-listen", &f.HTTPListen, config.HostPort),
		normalize("--tls-alpn-listen", &f.TLSListen, config.HostPort),
		normalize("--dns-secret-file", &f.DNSSecretFile, secretFile),
	)
	if err != nil {
		return err
	}
	f.DNS = strings.ToLower(strings.TrimSpace(f.DNS))
	if err := f.checkCombination(); err != nil {
		return err
	}
	if f.CodeFile != "" {
		code, err := bounded.ReadFile(f.CodeFile, 4096)
		if err != nil {
			return config.Errorf("--enroll-code-file: %s", err)
		}
		f.Code = string(text.Decode(code))
	}
	f.Code = strings.TrimSpace(f.Code)
	_, err = f.dnsSettings()
	return err
}

func (f *Flags) checkCombination() error {
	switch methods := f.methods(); {
	case len(methods) > 1:
		return config.Errorf("expected one way to prove the domains, got %s", strings.Join(methods, " and "))
	case f.DNS == "" && (f.DNSSecretFile != "" || len(f.DNSOptions) > 0):
		return config.Errorf("--dns-option and --dns-secret-file need --dns PROVIDER")
	case (f.EABKeyID == "") != (f.EABKeyFile == ""):
		return config.Errorf("expected --eab-key-id and --eab-key-file together")
	}
	return nil
}

// methods lists the given flags that choose a challenge other than the token service.
func (f *Flags) methods() (flags []string) {
	for flag, isGiven := range map[string]bool{
		"--webroot":         len(f.Webroots) > 0,
		"--http-listen":     f.HTTPListen != "",
		"--tls-alpn-listen": f.TLSListen != "",
		"--dns":             f.DNS != "",
	} {
		if isGiven {
			flags = append(flags, flag)
		}
	}
	slices.Sort(flags)
	return flags
}

func (f *Flags) describesCertificate() bool {
	return f.Name != "" || len(f.Domains)+len(f.Presets)+len(f.methods()) > 0
}

func (f *Flags) describesAccount() bool {
	return f.AcceptTerms || f.Email != "" || f.Trust != "" || f.EABKeyID != ""
}

func normalize(flag string, value *string, parse func(string) (string, error)) (err error) {
	if *value == "" {
		return nil
	}
	if *value, err = parse(*value); err != nil {
		return config.Errorf("%s: %s", flag, err)
	}
	return nil
}

func normalizeAll(flag string, values *[]string, parse func(string) (string, error)) (err error) {
	if *values, err = parseAll(*values, parse); err != nil {
		return config.Errorf("%s: %s", flag, err)
	}
	return nil
}

// parseAll returns each value once.
func parseAll(values []string, parse func(string) (string, error)) (parsed []string, err error) {
	for _, value := range values {
		if value, err = parse(value); err != nil {
			return nil, err
		}
		if !slices.Contains(parsed, value) {
			parsed = append(parsed, value)
		}
	}
	return parsed, nil
}

// caName accepts a URL or a name. Which names there are depends on the configuration.
func caName(s string) (string, error) {
	if strings.Contains(s, "/") {
		return config.URL(false)(s)
	}
	return config.Text(s)
}

func certificateName(s string) (string, error) {
	if err := state.CheckName(s); err != nil {
		return "", fmt.Errorf("%q: %w", s, err)
	}
	return s, nil
}

// secretFile accepts a file that the configuration can name for good, and that not everybody can read.
func secretFile(s string) (string, error) {
	info, err := os.Stat(s)
	switch {
	case err != nil:
		// The path is left out, since it may be the secret itself.
		return "", fmt.Errorf("expected the path of a file that holds the secret, but: %w", unwrapPath(err))
	case !info.Mode().IsRegular():
		return "", fmt.Errorf("%s is not a regular file: certloop reads it again at every start", s)
	case info.Mode().Perm()&0o004 != 0:
		return "", fmt.Errorf("every user can read %s\n  run: chmod 600 %[1]s", s)
	}
	return filepath.Abs(s)
}

func unwrapPath(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Err
	}
	return err
}

package setup

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/draft"
	"github.com/certloop/certloop/cmd/internal/prompt"
	"github.com/certloop/certloop/state"
)

const probeTimeout = 3 * time.Minute

// askDNS asks for a provider and its settings, until they have published a record or the person keeps them anyway.
func (i *interview) askDNS(ctx context.Context) error {
	f := i.flags
	given := *f
	for {
		secrets := len(i.secrets)
		if err := i.askProvider(ctx); err != nil {
			return err
		}
		err := i.probeDNS(ctx)
		if err == nil {
			return nil
		}
		i.terminal.Say("  %s", err)
		keep, err := i.terminal.Confirm(ctx, "Keep these settings all the same?", "no")
		if err != nil || keep {
			return err
		}
		for _, path := range i.secrets[secrets:] {
			if err := os.Remove(path); err != nil {
				return err
			}
		}
		*f, i.secrets = given, i.secrets[:secrets]
	}
}

func (i *interview) askProvider(ctx context.Context) (err error) {
	f := i.flags
	if f.DNS == "" {
		err := i.ask(ctx, "The DNS provider (such as cloudflare, hetzner or rfc2136)", func(answer string) error {
			f.DNS = strings.ToLower(answer)
			return i.checkDNSKey("provider")
		})
		if err != nil {
			return err
		}
	}
	provider := describeProvider(f.DNS)
	for _, key := range provider.needs {
		if err := i.askDNSOption(ctx, key); err != nil {
			return err
		}
	}
	if provider.secret == "" || f.DNSSecretFile != "" {
		return nil
	}
	if provider.secret == variablesKey {
		return i.askVariables(ctx)
	}
	f.DNSSecretFile, err = i.askSecret(ctx, "Its "+provider.secret, i.name()+"."+provider.secret, func(answer string) error {
		return i.checkDNSKey(provider.secret, draft.Text(provider.secret, answer))
	})
	return err
}

// askVariables asks for lego's variables, one a line, and keeps them in a file.
func (i *interview) askVariables(ctx context.Context) error {
	i.terminal.Say("This provider takes lego's variables; certloop-dns help %s lists them.", i.flags.DNS)
	var lines []string
	for more := true; more; {
		question := prompt.Question{Text: "A variable, as NAME=value, or nothing to go on (not shown)", Secret: true}
		question.Accept = func(answer string) error {
			more = answer != ""
			if !more {
				return nil
			}
			_, err := device.ParseEnvFile([]byte(strings.Join(append(lines, answer), "\n")))
			if err == nil {
				lines = append(lines, answer)
			}
			return err
		}
		if err := i.terminal.Ask(ctx, question); err != nil {
			return err
		}
	}
	if len(lines) == 0 {
		return nil
	}
	path, err := i.file.SaveSecret(i.name()+"."+variablesKey, []byte(strings.Join(lines, "\n")+"\n"))
	if err != nil {
		return err
	}
	i.flags.DNSSecretFile, i.secrets = path, append(i.secrets, path)
	return nil
}

func (i *interview) askDNSOption(ctx context.Context, key string) error {
	f := i.flags
	given := f.DNSOptions
	if slices.ContainsFunc(given, func(option string) bool { return strings.HasPrefix(option, key+"=") }) {
		return nil
	}
	return i.ask(ctx, "Its "+key, func(answer string) error {
		if answer == "" {
			return errors.New("this provider needs one")
		}
		f.DNSOptions = slices.Concat(given, []string{key + "=" + answer})
		return i.checkDNSKey(key)
	})
}

// parseDNS reads the configuration with a certificate that has the DNS settings so far, and extra ones.
func (i *interview) parseDNS(extra ...draft.Setting) (*device.Config, error) {
	settings, err := i.flags.dnsSettings()
	if err != nil {
		return nil, err
	}
	file := i.file
	if len(i.have.CAs) == 0 {
		file.Add(i.flags.caSection("https://ca.invalid/", false))
	}
	file.Add(
		draft.Section{Header: "[[certificate]]", Settings: []draft.Setting{draft.Text("name", i.name()), draft.List("domains", i.flags.Domains...)}},
		draft.Section{Header: "[certificate.dns]", Settings: append(settings, extra...)},
	)
	return file.Config()
}

// checkDNSKey returns what the configuration's reader has against one key, while others may still be missing.
func (i *interview) checkDNSKey(key string, extra ...draft.Setting) error {
	_, err := i.parseDNS(extra...)
	if err == nil {
		return nil
	}
	for line := range strings.Lines(err.Error()) {
		if _, objection, ok := strings.Cut(line, "certificate.dns."+key+": "); ok {
			return errors.New(strings.TrimSpace(objection))
		}
	}
	return nil
}

// probeDNS publishes a record for the first domain, and deletes it.
func (i *interview) probeDNS(ctx context.Context) error {
	c, err := i.parseDNS()
	if err != nil {
		return err
	}
	publisher := c.Agent.Certificates[len(c.Agent.Certificates)-1].Publisher
	if closer, ok := publisher.(io.Closer); ok {
		defer closer.Close()
	}
	domain := strings.TrimPrefix(i.flags.Domains[0], "*.")
	token := state.Token{Type: acme.DNS01, Domain: domain, Name: "_acme-challenge." + domain, KeyAuthorization: rand.Text() + ".probe"}
	sum := sha256.Sum256([]byte(token.KeyAuthorization))
	token.Value = base64.RawURLEncoding.EncodeToString(sum[:])
	i.terminal.Say("Trying a TXT record at %s ...", token.Name)

	publishing, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	err = publisher.Publish(publishing, []state.Token{token})
	deleting, cancel := context.WithTimeout(context.WithoutCancel(ctx), checkTimeout)
	defer cancel()
	return cmp.Or(err, publisher.Delete(deleting, []state.Token{token}))
}

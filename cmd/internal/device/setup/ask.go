package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/device/draft"
	"github.com/certloop/certloop/cmd/internal/prompt"
)

// interview fills in flags from a person's answers.
type interview struct {
	flags    *Flags
	terminal *prompt.Terminal
	file     draft.File
	have     draft.Outline

	method  string   // how the domains are proven
	secrets []string // the files that hold typed secrets
}

// Ask asks for what the flags leave out. A secret that is typed goes into a file beside the configuration.
func (f *Flags) Ask(ctx context.Context, terminal *prompt.Terminal, file draft.File) error {
	have, err := file.Outline()
	if err != nil {
		return err
	}
	i := &interview{flags: f, terminal: terminal, file: file, have: have}
	for _, step := range []func(context.Context) error{i.askMethod, i.askCode, i.askCA, i.askDomains, i.askMethodSettings, i.askPresets} {
		if err := step(ctx); err != nil {
			for _, path := range i.secrets {
				err = errors.Join(err, os.Remove(path))
			}
			return err
		}
	}
	return nil
}

func (i *interview) ask(ctx context.Context, text string, accept func(string) error) error {
	return i.terminal.Ask(ctx, prompt.Question{Text: text, Accept: accept})
}

// askSecret stores the answer in a file, and returns its path. That is empty if check has accepted an empty answer.
func (i *interview) askSecret(ctx context.Context, text, name string, check func(string) error) (path string, err error) {
	var secret string
	err = i.terminal.Ask(ctx, prompt.Question{Text: text + " (not shown)", Secret: true, Accept: func(answer string) error {
		secret = answer
		return check(answer)
	}})
	if err != nil || secret == "" {
		return "", err
	}
	if path, err = i.file.SaveSecret(name, []byte(secret+"\n")); err != nil {
		return "", err
	}
	i.secrets = append(i.secrets, path)
	return path, nil
}

func (i *interview) askDomains(ctx context.Context) error {
	f := i.flags
	if len(f.Domains) > 0 {
		return nil
	}
	text := "The certificate's domains"
	if i.method == byService {
		text = "Your own domains (optional; else the device gets a name from the service)"
	}
	return i.ask(ctx, text, func(answer string) (err error) {
		if f.Domains, err = parseAll(splitList(answer), device.Domain); err != nil {
			return err
		}
		return i.checkDomains()
	})
}

// checkDomains fails for domains that the chosen method cannot prove.
func (i *interview) checkDomains() error {
	if len(i.flags.Domains) == 0 && i.method != byService {
		return errors.New("expected at least one domain")
	}
	usesDNS := i.method == byService || i.method == byDNS
	for _, domain := range i.flags.Domains {
		_, notAddress := config.IP(domain)
		switch {
		case !usesDNS && strings.HasPrefix(domain, "*"):
			return fmt.Errorf("%s: a wildcard can be proven only by DNS", domain)
		case usesDNS && notAddress == nil:
			return fmt.Errorf("%s: an IP address cannot be proven by DNS", domain)
		case i.method != byService && strings.Contains(domain, agent.InstallationName):
			return fmt.Errorf("%s: that name comes from a token service", domain)
		}
	}
	return nil
}

func (i *interview) askPresets(ctx context.Context) error {
	f := i.flags
	if len(f.Presets) > 0 {
		return nil
	}
	return i.ask(ctx, "Servers to deploy to (optional: "+strings.Join(deploy.Presets(), " ")+")", func(answer string) (err error) {
		f.Presets, err = parseAll(splitList(answer), config.OneOf(deploy.Presets()...))
		return err
	})
}

func (i *interview) name() string { return cmp.Or(i.flags.Name, DefaultName) }

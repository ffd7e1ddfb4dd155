package setup

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/prompt"
	"github.com/certloop/certloop/dnschallenge"
)

const checkTimeout = 30 * time.Second

// The ways to prove a domain, as they are typed.
const (
	byService = "service"
	byWebroot = "webroot"
	byHTTP    = "http"
	byTLSALPN = "tls-alpn"
	byDNS     = "dns"
)

const methodMenu = `The CA wants proof that the domains are yours. The ways to give it:
  a URL     a token service; this machine needs no open port and no DNS credentials
  webroot   files in a folder that a web server serves on port 80
  http      certloop listens on port 80 while it renews
  tls-alpn  certloop listens on port 443 while it renews
  dns       TXT records, through your DNS provider`

func (i *interview) askMethod(ctx context.Context) error {
	f := i.flags
	switch {
	case len(f.Webroots) > 0:
		i.method = byWebroot
	case f.HTTPListen != "":
		i.method = byHTTP
	case f.TLSListen != "":
		i.method = byTLSALPN
	case f.DNS != "":
		i.method = byDNS
	case f.Service != "" || i.have.HasService:
		i.method = byService
	default:
		i.terminal.Say(methodMenu)
		return i.ask(ctx, "Which one", func(answer string) error { return i.acceptMethod(ctx, answer) })
	}
	return nil
}

func (i *interview) acceptMethod(ctx context.Context, answer string) (err error) {
	i.flags.Service = ""
	if strings.Contains(answer, "://") {
		i.method, i.flags.Service = byService, answer
		return checkService(ctx, answer)
	}
	if i.method, err = config.OneOf(byWebroot, byHTTP, byTLSALPN, byDNS)(answer); err != nil {
		return fmt.Errorf("%w, or the https:// URL of a token service", err)
	}
	return i.checkGivenDomains()
}

// checkGivenDomains refuses a method that cannot prove the domains of --domain.
func (i *interview) checkGivenDomains() error {
	if len(i.flags.Domains) == 0 {
		return nil
	}
	return i.checkDomains()
}

func checkService(ctx context.Context, url string) error {
	service, err := dnschallenge.NewService(url, nil)
	if err != nil {
		return err
	}
	defer service.Close()
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if err := service.Health(ctx); err != nil {
		return prompt.Doubt{Err: err}
	}
	return nil
}

// askCode checks the code in the only way there is, by enrolling.
func (i *interview) askCode(ctx context.Context) error {
	f := i.flags
	if f.Service == "" || f.Code != "" {
		return nil
	}
	file := i.file
	if !i.have.HasService {
		file.Add(f.serviceSection())
	}
	c, err := file.Config()
	if err != nil {
		return err
	}
	installation, err := Installation(ctx, c.Agent)
	if err != nil || installation != "" {
		return err
	}
	return i.ask(ctx, "The enrolment code from its operator", func(answer string) error {
		if answer == "" {
			return errors.New("expected a code")
		}
		_, err := Enrol(ctx, c.Agent, answer)
		return err
	})
}

func (i *interview) askMethodSettings(ctx context.Context) error {
	f := i.flags
	switch {
	case i.method == byDNS:
		return i.askDNS(ctx)
	case i.method == byService || len(f.methods()) > 0:
		return nil
	case i.method == byHTTP:
		return i.askListen(ctx, ":80", &f.HTTPListen)
	case i.method == byTLSALPN:
		return i.askListen(ctx, ":443", &f.TLSListen)
	}
	return i.ask(ctx, "The folder that the web server serves", func(answer string) error {
		if answer == "" {
			return errors.New("expected a folder, such as /var/www/html")
		}
		root, err := filepath.Abs(answer)
		if err != nil {
			return err
		}
		f.Webroots = []string{root}
		return checkWebroot(root)
	})
}

func checkWebroot(root string) error {
	probe, err := os.CreateTemp(root, ".certloop-")
	if err != nil {
		return prompt.Doubt{Err: fmt.Errorf("cannot write in %s: %w", root, unwrapPath(err))}
	}
	return errors.Join(probe.Close(), os.Remove(probe.Name()))
}

func (i *interview) askListen(ctx context.Context, usual string, address *string) error {
	return i.terminal.Ask(ctx, prompt.Question{Text: "The address to listen on", Default: usual, Accept: func(answer string) (err error) {
		if *address, err = config.HostPort(answer); err != nil {
			return err
		}
		socket, err := new(net.ListenConfig).Listen(ctx, "tcp", *address)
		if err != nil {
			return prompt.Doubt{Err: fmt.Errorf("%w\n  If a web server has that port, start again and choose webroot", err)}
		}
		return socket.Close()
	}})
}

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
	"unicode"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/pki"
)

const (
	demoTimeout = 2 * time.Minute
	name        = "demo"
	marker      = "# Written by certloop-demo.\n"
)

type demo struct {
	out *printer
	dir string
	lab *lab.Lab
}

func (d *demo) configFile() string { return filepath.Join(d.dir, "certloop.toml") }
func (d *demo) liveDir() string    { return filepath.Join(d.dir, "state", "live", name) }

func (d *demo) run(ctx context.Context, keep bool) (err error) {
	if err := d.checkDir(); err != nil {
		return err
	}
	if err := os.WriteFile(d.configFile(), []byte(marker), 0o600); err != nil {
		return err
	}
	o := lab.Options{Dir: d.dir, Pebble: lab.PebbleOptions{OCSP: true}}
	if keep {
		o.ServerSettings = fleetSettings
	}
	if d.lab, err = lab.Start(ctx, o); err != nil {
		return err
	}
	defer d.lab.Close()
	d.out.printf("1. Servers, all on loopback\n")
	d.out.printf("   CA (Pebble)     %s\n   OCSP responder  %s\n   token service   %s\n   name server     %s, for %s\n",
		d.lab.DirectoryURL, d.lab.OCSPURL, d.lab.TokenURL, d.lab.DNSAddr, lab.Zone)
	if err := d.show(ctx); err != nil {
		return err
	}
	if keep {
		ca, err := d.showFleet(ctx)
		if err != nil {
			return err
		}
		defer ca.Close()
	}
	d.out.printf("\nThe files are in %s\n", d.dir)
	d.out.printf("   state/live/%s/   privkey.pem, cert.pem, chain.pem, fullchain.pem, ocsp.der\n", name)
	d.out.printf("   root.pem           the CA's root\n   certloop.toml      the device's configuration\n   server.toml        the token service's\n")
	if keep {
		d.printCommands()
		<-ctx.Done()
	}
	return nil
}

// checkDir keeps the demo from overwriting a real installation's files.
func (d *demo) checkDir() error {
	if data, _ := bounded.ReadFile(d.configFile(), 1<<20); bytes.HasPrefix(data, []byte(marker)) {
		return nil
	}
	for _, file := range []string{"certloop.toml", "server.toml", "server.db", "authority.db", "root.pem", "ca-https.pem", "state", fleetDir} {
		if _, err := os.Lstat(filepath.Join(d.dir, file)); err == nil {
			return fmt.Errorf("%s exists, and is not from an earlier demo: choose another --dir", filepath.Join(d.dir, file))
		}
	}
	return nil
}

func (d *demo) startAgent() (*agent.Agent, error) {
	toml := marker + d.lab.ResolverConfig() + d.lab.DeviceConfig() + fmt.Sprintf("\n[[certificate]]\nname = %q\ndomains = [\"{installation}\", \"*.{installation}\"]\n", name)
	if err := os.WriteFile(d.configFile(), []byte(toml), 0o600); err != nil {
		return nil, err
	}
	c, err := device.Load(d.configFile())
	if err != nil {
		return nil, err
	}
	c.Agent.Logger = slog.New(stepHandler{d.out})
	return agent.New(c.Agent)
}

func (d *demo) show(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, demoTimeout)
	defer cancel()
	a, err := d.startAgent()
	if err != nil {
		return err
	}
	defer a.Close()

	d.out.printf("\n2. The agent gets a certificate\n")
	start := time.Now()
	if err := a.RunOnce(ctx); err != nil {
		return err
	}
	d.out.printf("   in all: %s\n", milliseconds(time.Since(start)))

	d.out.printf("\n3. A TLS handshake with the live files\n")
	first, err := d.handshake(ctx)
	if err != nil {
		return err
	}

	d.out.printf("\n4. The certificate is revoked, and the agent replaces it\n")
	if err := a.Revoke(ctx, name, pki.Serial(first), "keyCompromise"); err != nil {
		return err
	}
	if err := d.confirmRevoked(ctx, first); err != nil {
		return err
	}

	d.out.printf("\n5. The handshake again\n")
	second, err := d.handshake(ctx)
	if err != nil {
		return err
	}
	if pki.Serial(first) == pki.Serial(second) || pki.SameKey(first.PublicKey, second.PublicKey) {
		return errors.New("the revoked certificate or its key is still in use")
	}
	d.out.printf("   replaced: a new certificate, with a new key\n")
	return nil
}

func (d *demo) printCommands() {
	config, live := quote(d.configFile()), quote(d.liveDir())
	d.out.printf("\nThe servers stay up until Ctrl-C. In another terminal:\n")
	for _, command := range []string{"status", "renew " + name, "run"} {
		d.out.printf("   %s --config %s %s\n", invocation("certloop"), config, command)
	}
	d.out.printf("   %s --config %s enroll-code\n", invocation("certloop-server"), quote(d.lab.ServerConfig))
	d.out.printf("   openssl ocsp -issuer %[1]s/chain.pem -cert %[1]s/cert.pem -CAfile %s -url %s\n", live, quote(d.lab.RootFile), d.lab.OCSPURL)
}

// invocation names the command that was installed beside the demo. Without one, the demo runs from the repository.
func invocation(command string) string {
	if self, err := os.Executable(); err == nil {
		if path, err := exec.LookPath(filepath.Join(filepath.Dir(self), command)); err == nil {
			return quote(path)
		}
	}
	return "go run ./cmd/" + command
}

// quote makes a path safe to paste into a shell.
func quote(path string) string {
	if strings.ContainsFunc(path, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("/._-", r)
	}) {
		return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
	}
	return path
}

package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/cmd/internal/tools/machine"
)

// Paths in the machine.
const (
	labProgram   = "/opt/lab/tryout"
	labDir       = "/opt/lab"
	labVariables = labDir + "/variables"
)

// startLab runs a copy of this program as a service of the machine, and waits until it serves.
func startLab(ctx context.Context, m *machine.Machine) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	if err := m.Copy(ctx, self, labProgram); err != nil {
		return err
	}
	const start = `
		systemd-run --quiet --unit lab $1 --serve-lab
		until [ -s $2 ]; do
			systemctl --quiet is-active lab || { journalctl --unit lab --unit unbound; exit 1; }
			sleep 0.1
		done`
	_, err = m.Run(ctx, start, labProgram, labVariables)
	return err
}

// introduceLab makes the machine trust the CA ($1, $2), and gives it a resolver. That resolver is its own root, serves
// example.test from a file, and passes the token service's zone ($3) to its name server ($4).
const introduceLab = `
cat $1 $2 >>/etc/ssl/certs/ca-certificates.crt
cd /etc/unbound
printf '$TTL 1\n@ SOA ns.invalid. root.invalid. 1 60 60 60 1\n@ NS ns.invalid.\n' | tee root.zone >example.test.zone
printf '@ A 127.0.0.1\n* A 127.0.0.1\n' >>example.test.zone
cat >unbound.conf <<END
server:
  module-config: iterator
  do-not-query-localhost: no
  local-zone: test. nodefault
  cache-max-ttl: 0
auth-zone:
  name: .
  zonefile: root.zone
  for-downstream: no
auth-zone:
  name: example.test.
  zonefile: example.test.zone
  for-downstream: no
stub-zone:
  name: $3
  stub-addr: $4
END
systemctl start unbound
`

// serveLab runs in the machine: a CA, a token service and a resolver, until ctx ends.
func serveLab(ctx context.Context) error {
	self, _ := os.Executable()
	if self != labProgram {
		return fmt.Errorf("--serve-lab changes the system's resolver and roots, so it runs only in a machine, as %s", labProgram)
	}
	ca := lab.PebbleOptions{OCSP: true, CommonName: true, Resolver: "127.0.0.1:53", HTTPPort: 80, TLSPort: 443}
	l, err := lab.Start(ctx, lab.Options{Dir: labDir, Pebble: ca})
	if err != nil {
		return err
	}
	defer l.Close()
	nameServer := strings.Replace(l.DNSAddr, ":", "@", 1)
	said, err := exec.CommandContext(ctx, "sh", "-ec", introduceLab, "sh", l.TrustFile, l.RootFile, lab.Zone, nameServer).CombinedOutput()
	if err != nil {
		return fmt.Errorf("set up the machine's resolver: %w\n%s", err, said)
	}
	// This file comes last, since it tells startLab that all is ready.
	variables := fmt.Appendf(nil, "CA=%s\nTOKENS=%s\nCODE=%s\n", l.DirectoryURL, l.TokenURL, l.Code)
	if err := os.WriteFile(labVariables, variables, 0o644); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}

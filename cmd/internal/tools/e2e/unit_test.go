package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
)

const serviceConfig = "/etc/certloop/certloop.toml"

// packagedUnit is certloop's packaged unit on a booted machine, with a lab beside it.
type packagedUnit struct{ *world }

// TestPackagedUnits tries what only a real systemd shows.
func TestPackagedUnits(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]func(packagedUnit){
		"background-server": backgroundServerOutlivesTheService,
		"reload":            reloadFailsWhenTheConfigurationIsRefused,
		"daemon-finds-out":  daemonFindsOutThatItsSandboxForbidsAnOutput,
		"watchdog":          watchdogRestartsOnlyAStuckDaemon,
		"upgrade":           upgradeRestartsAndRemovalStops,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			inBootedMachine(t, []string{"curl", "dig"}, nil, func() {
				s := packagedUnit{newWorld(t, lab.PebbleOptions{Resolver: guideResolver, HTTPPort: 80})}
				trustLab(s.world)
				resolveToMachine(s.world)
				test(s)
			})
		})
	}
}

// configure writes a configuration with the one certificate www. Unless the settings have another, it has its own listener.
func (s packagedUnit) configure(settings ...string) {
	if !strings.Contains(strings.Join(settings, ""), "http = ") {
		settings = append(settings, `http = { listen = ":80" }`)
	}
	ca := fmt.Sprintf("[[ca]]\ndirectory = %q\naccept_terms = true\n", s.DirectoryURL)
	h.Write(s.t, serviceConfig, "state_dir = \"/var/lib/certloop\"\n"+ca+certificate("www", `["www.example.test"]`, settings...))
}

func (s packagedUnit) run(script string) *h.Process {
	s.t.Helper()
	return asRoot(s.t, script)
}

func (s packagedUnit) property(name string) string { return unitProperty(s.t, "certloop", name) }

// awaitStatus waits until certloop status exits with that status, and prints the parts.
func (s packagedUnit) awaitStatus(exit int, parts ...string) {
	s.t.Helper()
	h.Eventually(s.t, fmt.Sprintf("status to exit %d with %q", exit, parts), func() error {
		p := s.run("certloop status")
		matches := p.Wait() == exit
		for _, part := range parts {
			matches = matches && strings.Contains(p.Output(), part)
		}
		if !matches {
			return fmt.Errorf("it exits %d:\n%s", p.Wait(), p.Output())
		}
		return nil
	})
}

// The server logs a line and counts it, for ever. It would die of a closed pipe, or with the service's other processes.
const backgroundServer = `
env >/run/server.env
echo $$ >/run/server.pid
while :; do
  echo a line of its log
  echo another >&2
  echo >>/run/server.count
  sleep 0.05
done
`

func backgroundServerOutlivesTheService(s packagedUnit) {
	h.Write(s.t, "/opt/server", backgroundServer)
	s.configure(`reload = ["sh", "-c", "[ -e /run/server.pid ] || sh /opt/server &"]`)
	s.run("systemctl start certloop").Expect(0)
	h.Until(s.t, "the server", func() bool { return exists("/run/server.count") })

	for _, event := range []string{
		"certloop renew www",
		"systemctl reload certloop",
		"systemctl restart certloop",
		"dpkg --no-triggers --install /root/packages/certloop.deb",
		"systemctl stop certloop",
	} {
		s.run(event).Expect(0)
		lines := len(h.Read(s.t, "/run/server.count"))
		h.Until(s.t, "the server to go on after "+event, func() bool {
			s.run("kill -0 $(cat /run/server.pid)").Expect(0)
			return len(h.Read(s.t, "/run/server.count")) > lines+2
		})
	}
	// With these, the server would take itself for a service of systemd's, and report as if it were certloop.
	s.run("grep -E '^(NOTIFY_SOCKET|WATCHDOG_)' /run/server.env").Expect(1)
}

func reloadFailsWhenTheConfigurationIsRefused(s packagedUnit) {
	t := s.t
	s.configure()
	s.run("systemctl start certloop").Expect(0)
	s.awaitStatus(0)
	pid, good := s.property("MainPID"), string(h.Read(t, serviceConfig))

	// The first two are plain from the file. Only the daemon can find the others.
	for _, bad := range []struct{ config, cause string }{
		{good + "colour = 1\n", "colour"},
		{good + "[[certificate\n", "certloop.toml:"},
		{good + fmt.Sprintf("[metrics]\nlisten = %q\n", s.DNSAddr), "address already in use"},
		{strings.Replace(good, "/var/lib/certloop", "/usr/share/certloop", 1), "read-only file system"},
	} {
		h.Write(t, serviceConfig, bad.config)
		s.run("systemctl reload certloop").Expect(1)
		s.run("journalctl --sync; journalctl --unit certloop").Expect(0, bad.cause)
		h.Equal(t, "the daemon after a refused reload", s.property("MainPID"), pid)
		h.Write(t, serviceConfig, good)
		s.run("certloop renew www").Expect(0)
	}

	// When a reload succeeds, the new configuration is in force.
	h.Write(t, serviceConfig, good+"[metrics]\nlisten = \"127.0.0.1:9810\"\n")
	s.run("systemctl reload certloop; curl --silent --fail 127.0.0.1:9810/metrics").Expect(0, "certloop_")
	h.Write(t, serviceConfig, strings.Replace(good, "/var/lib/certloop", "/var/lib/elsewhere", 1))
	s.run("systemctl reload certloop").Expect(0)
	h.Until(t, "a certificate in the new folder", func() bool { return exists("/var/lib/elsewhere/live/www/cert.pem") })
	h.Equal(t, "the daemon after a reload", s.property("MainPID"), pid)
}

// Nobody asks for a rehearsal here: a command in a shell has deployed the output, and the service never could.
func daemonFindsOutThatItsSandboxForbidsAnOutput(s packagedUnit) {
	s.configure(`output = [{ content = "combined", path = "/usr/local/etc/site/www.pem" }]`)
	h.Write(s.t, serviceConfig, string(h.Read(s.t, serviceConfig))+"[rehearsal]\nfailing_after = \"1s\"\n")
	s.run("certloop run --once").Wait()
	h.Equal(s.t, "the output is there", exists("/usr/local/etc/site/www.pem"), true)
	s.run("systemctl start certloop").Expect(0)
	s.awaitStatus(1, "ReadWritePaths=/usr/local/etc/site\n")

	h.Write(s.t, "/etc/systemd/system/certloop.service.d/site.conf", "[Service]\nReadWritePaths=/usr/local/etc/site\n")
	s.run("systemctl daemon-reload; systemctl restart certloop").Expect(0)
	s.awaitStatus(0, " passed")
	s.run("certloop renew www").Expect(0)
	h.Contains(s.t, string(h.Read(s.t, "/usr/local/etc/site/www.pem")), string(pki.EncodeCertificates(liveLeaf("www"))))
}

func watchdogRestartsOnlyAStuckDaemon(s packagedUnit) {
	t := s.t
	h.Write(t, "/etc/systemd/system/certloop.service.d/sooner.conf", "[Service]\nWatchdogSec=6s\nRestartSec=0\n")
	s.configure(`reload = ["sh", "-c", "touch /run/reloading; until [ -e /run/reloaded ]; do sleep 0.1; done"]`, `reload_timeout = "10m"`)
	s.run("systemctl daemon-reload; systemctl start certloop").Expect(0)

	// A reload command that hangs does not stop the daemon's signs of life.
	h.Until(t, "the reload command", func() bool { return exists("/run/reloading") })
	signs := map[string]map[string]bool{}
	h.Until(t, "three signs of life from one process", func() bool {
		pid := s.property("MainPID")
		if signs[pid] == nil {
			signs[pid] = map[string]bool{}
		}
		signs[pid][s.property("WatchdogTimestampMonotonic")] = true
		return len(signs[pid]) >= 3
	})
	h.Write(t, "/run/reloaded", "")
	s.awaitStatus(0)

	stuck := s.property("MainPID")
	s.run("kill -STOP " + stuck).Expect(0)
	h.Until(t, "a new daemon", func() bool { return s.property("MainPID") != stuck && s.property("ActiveState") == "active" })
	s.run("journalctl --sync; journalctl --unit certloop").Expect(0, "Watchdog timeout")
	first := liveLeaf("www")
	s.run("certloop renew www").Expect(0)
	h.Equal(t, "the certificate is the first one", liveLeaf("www").Equal(first), false)
}

func upgradeRestartsAndRemovalStops(s packagedUnit) {
	t, units := s.t, []string{"certloop", "certloop-server"}
	s.configure()
	// The resolver has 127.0.0.1:53.
	s.run(`certloop-server init --zone own.example.test --nameserver ns1.own.example.test=127.0.2.1 >/dev/null
		systemctl enable --now certloop certloop-server`).Expect(0)
	s.awaitStatus(0)
	const askServer = "dig +short @127.0.2.1 own.example.test NS"
	s.run(askServer).Expect(0, "ns1.own.example.test.")
	leaf, pids := liveLeaf("www"), map[string]string{}
	for _, unit := range units {
		pids[unit] = unitProperty(t, unit, "MainPID")
	}

	s.run("dpkg --no-triggers --install /root/packages/*.deb").Expect(0)
	for _, unit := range units {
		h.Equal(t, unit+" after an upgrade", unitProperty(t, unit, "ActiveState"), "active")
		h.Equal(t, unit+" is the old process", unitProperty(t, unit, "MainPID") == pids[unit], false)
	}
	s.awaitStatus(0)
	s.run(askServer).Expect(0, "ns1.own.example.test.")

	s.run("dpkg --no-triggers --purge certloop certloop-server").Expect(0)
	for _, unit := range units {
		h.Equal(t, unit+" after a purge", unitProperty(t, unit, "ActiveState"), "inactive")
	}
	h.Equal(t, "the certificate is kept", liveLeaf("www").Equal(leaf), true)
}

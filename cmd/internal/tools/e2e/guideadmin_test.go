package e2e

import (
	"crypto/x509"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/acme/deploy"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
)

// admin follows a guide as root of a booted machine. A block with on=NAME is for the network namespace NAME.
type admin struct{ *reader }

// through follows the blocks up to the one that holds last, and returns their output, which must hold the parts.
// A sh block is run. Any other is saved as its first line says: "# PATH", or "# add to PATH".
func (a *admin) through(last string, parts ...string) (said string) {
	t := a.t
	t.Helper()
	for {
		b := a.next()
		text, host := a.swap(b.text), b.machines[0]
		if b.language == "sh" {
			said += a.shell(host, text).Expect(0).Output()
		} else {
			a.save(host, text)
		}
		if strings.Contains(b.text, last) {
			h.Contains(t, said, parts...)
			return said
		}
	}
}

func (a *admin) save(host, text string) {
	a.t.Helper()
	first := regexp.MustCompile(`^# (add to )?(/etc/\S+)\n`).FindStringSubmatch(text)
	if first == nil {
		a.t.Fatalf("expected a block that starts with its path:\n%s", text)
	}
	path := etcFile(host, first[2])
	if first[1] != "" {
		text = string(h.Read(a.t, path)) + "\n" + text
	}
	h.Write(a.t, path, text)
}

// etcFile returns where a file under /etc is kept for a host. ip netns exec mounts each entry of that folder over /etc.
func etcFile(host, path string) string {
	if host == "" {
		return path
	}
	return strings.Replace(path, "/etc/", "/etc/netns/"+host+"/", 1)
}

// shell starts a script on the machine, or in a network namespace, which has a /run of its own too.
func (a *admin) shell(host, script string) *h.Process {
	a.t.Helper()
	if host == "" {
		return asRoot(a.t, script)
	}
	const ownRun = `mkdir -p /run/hosts/$0; mount --bind /run/hosts/$0 /run; exec sh -ec "$1"`
	return h.StartIn(a.t, "/", "ip", "netns", "exec", host, "sh", "-ec", ownRun, host, script)
}

// expectPrintedLinesIn fails unless every line that server-config prints for a preset is in the server's configuration.
func (a *admin) expectPrintedLinesIn(preset, configuration string) {
	a.t.Helper()
	printed := asRoot(a.t, "certloop server-config").Expect(0, "# "+preset+",").Stdout.String()
	lines, _, _ := strings.Cut(from("# "+preset+",", printed), "\n\n")
	for line := range strings.Lines(lines) {
		if !strings.HasPrefix(line, "#") {
			h.Contains(a.t, configuration, strings.TrimSpace(line))
		}
	}
}

// renew has the daemon, in its unit's sandbox, renew a certificate, and returns the new one.
func (a *admin) renew(name string) *x509.Certificate {
	a.t.Helper()
	old := liveLeaf(name)
	h.Equal(a.t, "the service", unitProperty(a.t, "certloop", "ActiveState"), "active")
	asRoot(a.t, "certloop renew "+name).Expect(0)
	h.Equal(a.t, "the certificate is the old one", liveLeaf(name).Equal(old), false)
	return liveLeaf(name)
}

// awaitServedAt waits until each endpoint presents the live certificate of that name, with a chain that clients accept.
func (a *admin) awaitServedAt(name string, stapled bool, endpoints ...deploy.Endpoint) {
	a.t.Helper()
	for _, endpoint := range endpoints {
		h.Eventually(a.t, "the certificate at "+endpoint.Address, func() error {
			seen, err := endpoint.Probe(a.t.Context(), x509.UnknownPublicKeyAlgorithm)
			switch {
			case err != nil:
				return err
			case !seen.Chain[0].Equal(liveLeaf(name)):
				return fmt.Errorf("it presents serial %s of %s", pki.Serial(seen.Chain[0]), seen.Chain[0].Issuer)
			case stapled:
				if _, err := ocsp.ParseResponseForCert(seen.Staple, seen.Chain[0], a.Pebble().Issuer); err != nil {
					return fmt.Errorf("its staple: %w", err)
				}
			}
			_, err = seen.Chain[0].Verify(x509.VerifyOptions{Roots: pki.Pool(a.Pebble().Roots...), Intermediates: pki.Pool(seen.Chain[1:]...)})
			return err
		})
	}
}

// getCertificate follows the guide up to its first certificate, which no server has been told about yet.
func (a *admin) getCertificate() {
	a.t.Helper()
	a.through("certloop run --once")
	a.expectServed(agent.ServedNo)
}

// expectServed checks what status says of the machine's first certificate, in words and in JSON.
func (a *admin) expectServed(want agent.Served) {
	a.t.Helper()
	words, report := asRoot(a.t, "certloop status"), asRoot(a.t, "certloop status --json")
	words.Wait()
	report.Wait()
	var status agent.Status
	h.Check(a.t, json.Unmarshal([]byte(report.Stdout.String()), &status))
	h.Equal(a.t, "served, in\n"+words.Output(), status.Certificates[0].Served, want)
	h.Contains(a.t, words.Output(), map[agent.Served]string{agent.ServedYes: "  served  ", agent.ServedNo: "  not served  "}[want])
}

// keepRenewed follows the section "Keep it renewed", and sees the endpoints present the certificate before and after.
func (a *admin) keepRenewed(name string, stapled bool, endpoints ...deploy.Endpoint) {
	a.t.Helper()
	a.awaitServedAt(name, stapled, endpoints...)
	first := liveLeaf(name)
	a.through("certloop status", " passed")
	a.expectServed(agent.ServedYes)
	h.Equal(a.t, "the certificate is the first one", liveLeaf(name).Equal(first), false)
	a.awaitServedAt(name, stapled, endpoints...)
	asRoot(a.t, "systemctl is-enabled certloop; journalctl --sync; journalctl --unit certloop").Expect(0, "installed the certificate")
}

// expectNoComplaints fails if a line that the script prints matches complaint, unless it holds one of the harmless texts.
func (a *admin) expectNoComplaints(script, complaint string, harmless ...string) {
	a.t.Helper()
	pattern := regexp.MustCompile(complaint)
	for line := range strings.Lines(asRoot(a.t, "journalctl --sync; "+script).Expect(0).Output()) {
		isHarmless := slices.ContainsFunc(harmless, func(text string) bool { return strings.Contains(line, text) })
		if pattern.MatchString(line) && !isHarmless {
			a.t.Errorf("%s: %s", script, line)
		}
	}
}

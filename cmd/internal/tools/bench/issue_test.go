package bench

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/dnschallenge"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
)

// A client that has taken this many seconds in all sits out the remaining rounds.
const issuanceBudget = 5

func startLab(b *testing.B, ca lab.PebbleOptions) *lab.Lab {
	b.Helper()
	l, err := lab.Start(b.Context(), lab.Options{Dir: b.TempDir(), Pebble: ca})
	h.Check(b, err)
	b.Cleanup(l.Close)
	return l
}

// deviceConfig writes a configuration into dir, for certificates c0, c1, ... with so many names each.
func deviceConfig(b *testing.B, l *lab.Lab, dir string, certificates, names int) string {
	b.Helper()
	config := []byte(l.ResolverConfig() + l.DeviceConfig())
	for c := range certificates {
		config = fmt.Appendf(config, "[[certificate]]\nname = \"c%d\"\ndomains = [", c)
		for n := range names {
			config = fmt.Appendf(config, `"c%dn%d.{installation}",`, c, n)
		}
		config = append(config, "]\n"...)
	}
	return h.Write(b, filepath.Join(dir, "certloop.toml"), config)
}

// acmeClient gets a certificate, starting from an empty folder.
type acmeClient struct {
	name    string
	command func(dir string) *exec.Cmd
	chain   string // where in the folder it leaves the certificate

	took  []float64
	spent float64
}

func (c *acmeClient) run(b *testing.B, names int) {
	dir := b.TempDir()
	cmd := c.command(dir)
	took := timed(func() { h.StartCmd(b, cmd).Expect(0) })
	c.took, c.spent = append(c.took, took), c.spent+took
	chain, err := pki.ReadCertificates(h.Read(b, filepath.Join(dir, c.chain)))
	h.Check(b, err)
	h.Equal(b, "names in the certificate of "+c.name, len(chain[0].DNSNames), names)
}

// peerClients share an installation at the lab's token service, and know no CA or resolver but the lab's.
func peerClients(b *testing.B, l *lab.Lab, count int) []*acmeClient {
	service, err := dnschallenge.NewService(l.TokenURL, nil)
	h.Check(b, err)
	defer service.Close()
	secret := dnschallenge.NewSecret()
	i, err := service.Enrol(b.Context(), l.Code, secret)
	h.Check(b, err)
	var names []string
	for n := range count {
		names = append(names, fmt.Sprintf("n%d.%s", n, i.Name))
	}
	command := func(program string, args ...string) *exec.Cmd {
		cmd := exec.Command(program, args...)
		cmd.Env = []string{
			"PATH=" + os.Getenv("PATH"), "BENCH_RESOLVER=" + l.DNSAddr,
			"LEGO_CA_CERTIFICATES=" + l.TrustFile, "SSL_CERT_FILE=" + l.TrustFile, "REQUESTS_CA_BUNDLE=" + l.TrustFile,
			"HTTPREQ_ENDPOINT=" + l.TokenURL, "HTTPREQ_USERNAME=" + i.ID, "HTTPREQ_PASSWORD=" + secret,
		}
		return cmd
	}
	hook := func(route string) string {
		return h.Need(b, "curl") + ` -fsS -o /dev/null -u "$HTTPREQ_USERNAME:$HTTPREQ_PASSWORD" "$HTTPREQ_ENDPOINT/` + route +
			`" -d "{\"fqdn\":\"_acme-challenge.$CERTBOT_DOMAIN.\",\"value\":\"$CERTBOT_VALIDATION\"}"`
	}
	clients := []*acmeClient{{name: "certbot", chain: "live/c0/fullchain.pem", command: func(dir string) *exec.Cmd {
		return command(h.Need(b, "certbot"), "certonly", "--non-interactive", "--agree-tos", "--register-unsafely-without-email",
			"--server", l.DirectoryURL, "--config-dir", dir, "--work-dir", dir, "--logs-dir", dir, "--cert-name", "c0", "-d", strings.Join(names, ","),
			"--manual", "--preferred-challenges", "dns", "--manual-auth-hook", hook("present"), "--manual-cleanup-hook", hook("cleanup"))
	}}}
	for _, name := range []string{"lego", "certmagic"} {
		clients = append(clients, &acmeClient{name: name, chain: "fullchain.pem", command: func(dir string) *exec.Cmd {
			return command(tool(b, name), append([]string{l.DirectoryURL, dir}, names...)...)
		}})
	}
	return clients
}

// raceClients has certloop and its peers take turns at getting a certificate, each until it has spent budget seconds.
func raceClients(b *testing.B, l *lab.Lab, names int, budget float64) (ours *acmeClient, peers []*acmeClient) {
	ours = &acmeClient{name: "certloop", chain: "state/live/c0/fullchain.pem", command: func(dir string) *exec.Cmd {
		return exec.Command(binaries.Path(b, "certloop"), "run", "--once", "--config", deviceConfig(b, l, dir, 1, names))
	}}
	peers = peerClients(b, l, names)
	for range 5 {
		for _, c := range append([]*acmeClient{ours}, peers...) {
			if c.spent < budget {
				c.run(b, names)
			}
		}
	}
	return ours, peers
}

func BenchmarkIssuance(b *testing.B) {
	l := startLab(b, lab.PebbleOptions{OCSP: true})
	for _, size := range []struct {
		names int
		work  string
	}{{1, "issuance, 1 name"}, {10, "issuance, 10 names"}} {
		ours, peers := raceClients(b, l, size.names, issuanceBudget)
		for _, peer := range peers {
			report(b, row{size.work, seconds, median(ours.took), peer.name, median(peer.took), atMost(0.5)})
		}
	}
}

package e2e

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/crypto/bcrypt"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

// TestGuides follows each of docs/guide-*.md from top to bottom. A scenario plays the reader and the world around.
func TestGuides(t *testing.T) {
	t.Parallel()
	guides := map[string]struct {
		scenario func(*reader)
		programs string
	}{
		"devices":  {devicesGuide, ""},
		"fleet":    {fleetGuide, ""},
		"mail":     {func(*reader) {}, ""}, // all of it is followed on a booted machine
		"web":      {func(*reader) {}, ""},
		"certbot":  {func(*reader) {}, ""},
		"vpn":      {vpnGuide, "openvpn swanctl /usr/lib/ipsec/charon make-cadir setfacl"},
		"operator": {operatorGuide, "knotd sqlite3 initdb pg_dump nft"},
	}
	paths := testpki.Must(filepath.Glob("../../../../docs/guide-*.md"))
	paths = slices.DeleteFunc(paths, func(path string) bool { return path == containersGuide })
	h.Equal(t, "guides with a scenario", len(guides), len(paths))
	for name, guide := range guides {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if os.Getenv(insideSandbox) == "" {
				enterSandbox(t, strings.Fields(guide.programs))
				return
			}
			r := newReader(t, "../../../../docs/guide-"+name+".md")
			guide.scenario(r)
			h.Equal(t, "blocks that were not followed", len(r.blocks), 0)
		})
	}
}

func devicesGuide(r *reader) {
	t := r.t
	r.swaps["eth0"] = "lo"
	r.startResolver("")
	h.Check(t, os.Symlink(r.ServerConfig, r.file("service", "/etc/certloop/server.toml")))
	h.Check(t, os.Symlink(r.path("server.db"), r.file("service", "/etc/certloop/server.db")))
	r.through("--dry-run", "would order")
	h.Equal(t, "state in the image", len(testpki.Must(os.ReadDir(r.file("", "/var/lib/certloop")))), 0)
	said := r.through("status --json", `"installation"`)
	h.Contains(t, string(h.Read(t, "/etc/panel/tls.pem")), string(pki.EncodeCertificates(r.leaf("", "device"))))
	h.Contains(t, string(h.Read(t, "/run/systemctl.log")), "try-reload-or-restart panel")
	r.swaps["ID"] = regexp.MustCompile(`"installation": "([^.]+)`).FindStringSubmatch(said)[1]
	r.through("installations disable", "disabled an installation", "cancelled an enrolment code")
	r.shell("", "certloop doctor").Expect(1, "FAIL  enrolment")
}

func vpnGuide(r *reader) {
	t := r.t
	h.Start(t, "/usr/lib/ipsec/charon").Await("its socket", func() error { return exec.Command("swanctl", "--stats").Run() })
	r.startResolver(r.through("certloop init", "CNAME"))
	lines := strings.Join(regexp.MustCompile(`(?m)^(cert|key) .*\n`).FindAllString(r.through("certloop server-config"), -1), "")

	h.Start(t, "make-cadir", "/etc/easy-rsa").Expect(0)
	ca := newEasyRSA(t, "/etc/easy-rsa")
	kept, lost := ca.issue("client", "phone"), ca.issue("client", "laptop")
	for _, path := range []string{"/etc/openvpn/clients-ca.pem", "/etc/swanctl/x509ca/clients.pem"} {
		h.Write(t, path, h.Read(t, ca.path("ca.crt")))
	}
	r.swaps[`"5m"`], r.swaps["./easyrsa"] = `"1s"`, "./easyrsa --batch --passin=file:/etc/easy-rsa/passphrase"
	r.through("setfacl")
	h.Write(t, r.file("ca", "/etc/certloop/ca.passphrase"), easyRSAPassphrase+"\n")
	r.through("authority certificates", "0 of 3 checks failed", "laptop")
	r.through("systemctl reload")
	const bundle = "/etc/openvpn/certloop/crl.pem"
	h.Until(t, "the bundle", func() bool { return exists(bundle) })
	before, vpn := string(h.Read(t, bundle)), h.OpenVPN(t, lines+r.lines("openvpn"))
	r.through("easyrsa")
	h.Until(t, "a longer list", func() bool { return len(h.Read(t, bundle)) > len(before)+20 })
	// Without a tunnel device OpenVPN serves one client at a time, and reads the file before the client comes.
	vpn.OpenVPNClient(t, r.RootFile, kept).AwaitOutput("serial=" + pki.Serial(r.leaf("", "vpn"))).AwaitOutput("Initialization Sequence Completed").Stop()
	vpn.OpenVPNClient(t, r.RootFile, lost)
	vpn.AwaitOutput("certificate revoked")
	h.Until(t, "strongSwan to have the list", func() bool {
		return strings.Contains(h.Start(t, "swanctl", "--list-certs", "--type", "x509_crl").Expect(0).Output(), "1 revoked certificate")
	})
	r.through("authority release", "revoked: certificateHold", "the certificate of phone", "released a hold")
}

func operatorGuide(r *reader) {
	t := r.t
	const parent, api = "127.0.0.53:53", "tokens." + lab.Zone
	delegate := func(printed string) *h.Process {
		records := regexp.MustCompile(`(?m)^  \S+\. (NS|A) .*$`).FindAllString(printed, -1)
		return h.Knot{Address: parent, Zone: "certloop.test", Records: "@ NS ns\nns A 127.0.0.53\n" + strings.ReplaceAll("\n"+strings.Join(records, "\n"), "\n  ", "\n")}.Start(t)
	}
	awaitAPI := func(address string) {
		h.Eventually(t, "the API's certificate", func() error {
			_, err := handshake(address, &tls.Config{RootCAs: pki.Pool(r.Pebble().Roots...), ServerName: api})
			return err
		})
	}
	device := func(name, code string) {
		r.shell(name, fmt.Sprintf("certloop init --ca %s --accept-terms --token-service https://%s --enroll-code %s; certloop run --once", r.DirectoryURL, api, code)).Expect(0, "installed")
	}
	h.Unbound(t, guideResolver, map[string][]string{"certloop.test": {parent}}, "")
	knot := delegate(r.through("certloop-server init", "Kept"))
	r.through("systemctl enable")
	awaitAPI("127.0.2.1:443")
	device("first", strings.TrimSpace(regexp.MustCompile(`(?m)^\S+$`).FindString(r.through("enroll-code", "ok    probe token through the resolver"))))

	password := strings.Repeat("p", 40)
	h.Start(t, "sqlite3", h.Write(t, "/var/lib/acme-dns/acme-dns.db", ""), fmt.Sprintf(
		"CREATE TABLE records (Username, Password, Subdomain, AllowFrom); INSERT INTO records VALUES ('user', '%s', 'old', '[]')",
		testpki.Must(bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)))).Expect(0)
	h.Write(t, "/etc/acme-dns/config.cfg", "[general]\ndomain = '"+lab.Zone+"'\n[database]\nengine = 'sqlite'\nconnection = 'acme-dns.db'\n")
	r.through("import acme-dns", "Kept", "1 imported")
	r.through(".backup")
	r.shell("", "certloop-server installations delete old").Expect(0)
	r.through("systemctl start")
	awaitAPI("127.0.2.1:443")
	update := testpki.Must(http.NewRequest(http.MethodPost, "https://"+api+"/update", strings.NewReader(fmt.Sprintf(`{"subdomain":"old","txt":"%043d"}`, 1))))
	update.Header = http.Header{"X-Api-User": {"user"}, "X-Api-Key": {password}}
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: pki.Pool(r.Pebble().Roots...)}}}
	reply, err := client.Do(update)
	h.Check(t, err)
	defer reply.Body.Close()
	h.Equal(t, "an update by the restored acme-dns account", reply.StatusCode, http.StatusOK)
	postgres := h.StartPostgres(t)
	const postgresURL = "postgres://certloop:PASSWORD@db.example.net/certloop?sslmode=verify-full"
	r.swaps[postgresURL] = postgres.NewDatabase(t)
	r.through("move-database", "is out of use")
	awaitAPI("127.0.2.1:443")
	r.shell("first", "certloop renew main").Expect(0, "renewed")
	r.shell("", "systemctl stop certloop-server").Expect(0)

	knot.Stop()
	shared := postgres.NewDatabase(t)
	r.swaps[postgresURL] = shared
	delegate(r.through("certloop-server init", "ns2"))
	r.through("database.url\nsystemctl")
	awaitAPI("127.0.113.1:443")
	awaitAPI("127.0.113.2:443")
	r.through("pg_dump", "ok    probe token at ns1", "ok    probe token at ns2")
	h.Start(t, "pg_restore", "--list", "/var/backups/certloop.dump").Expect(0, "installations")
	device("second", strings.TrimSpace(r.shell("api2", "certloop-server enroll-code").Expect(0).Stdout.String()))
	operatorsBadDay(r, postgres, shared)

	h.Start(t, "nft", "-f", h.Write(t, r.path("rules"), r.lines("nft"))).Expect(0)
	_, err = h.Ask("127.0.100.1:53", lab.Zone, dns.TypeSOA)
	h.Check(t, err)
	h.Start(t, "nft", "list", "ruleset").Expect(0, "tcp dport 7053 drop")
}

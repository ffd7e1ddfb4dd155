package e2e

import (
	"bytes"
	"crypto/x509"
	"regexp"
	"strings"

	"github.com/certloop/certloop/acme/deploy"
	h "github.com/certloop/certloop/internal/harness"
)

var httpsPort = deploy.Endpoint{Address: "127.0.0.1:443", ServerName: "www.example.test"}

func nginxScenario(a *admin) {
	asRoot(a.t, "systemctl start nginx").Expect(0)
	stopResolver := resolveToMachine(a.world)
	a.getCertificate()
	a.through("systemctl reload nginx")
	a.expectPrintedLinesIn("nginx", string(h.Read(a.t, "/etc/nginx/conf.d/www.conf")))
	a.keepRenewed("www", true, httpsPort)
	a.expectNoComplaints("nginx -t; cat /var/log/nginx/error.log", `\[(warn|error|crit|alert|emerg)\]`)

	stopResolver()
	resolveToMachine(a.world, printedCNAMEs(a.through("certloop init", "CNAME"))...)
	a.through("systemctl enable")
	h.Check(a.t, liveLeaf("wild").VerifyHostname("any.example.test"))
}

func apacheScenario(a *admin) {
	t := a.t
	asRoot(t, "systemctl start apache2").Expect(0)
	resolveToMachine(a.world)
	a.getCertificate()
	a.through("systemctl restart apache2")
	site := string(h.Read(t, "/etc/apache2/sites-available/www.conf"))
	a.expectPrintedLinesIn("apache", site)
	a.keepRenewed("www", false, httpsPort)
	const logs, complaint = "apachectl configtest; cat /var/log/apache2/error.log", `:(warn|error|crit|alert|emerg)\]`
	const newerOpenSSL = "AH01882" // Apache's package may be ahead of the machine's OpenSSL
	a.expectNoComplaints(logs, complaint, newerOpenSSL)

	// The printed lines also fit Debian's own site, each in place of the line with the same name.
	stock := string(h.Read(t, "/etc/apache2/sites-available/default-ssl.conf"))
	for line := range strings.Lines(asRoot(t, "certloop server-config | grep ^SSL").Expect(0).Output()) {
		stock = regexp.MustCompile(`(?m)^\s*`+strings.Fields(line)[0]+`\s.*\n`).ReplaceAllLiteralString(stock, line)
	}
	h.Write(t, "/etc/apache2/sites-available/default-ssl.conf", stock)
	asRoot(t, "a2dissite www; a2ensite default-ssl; systemctl restart apache2").Expect(0)
	a.awaitServedAt("www", false, httpsPort)

	a.through("a2enconf stapling")
	a.expectPrintedLinesIn("apache", site+string(h.Read(t, "/etc/apache2/conf-available/stapling.conf")))
	a.awaitServedAt("www", true, httpsPort)
	a.renew("www")
	a.awaitServedAt("www", true, httpsPort)
	a.expectNoComplaints(logs, complaint, newerOpenSSL, "does NOT include an ID which matches the server name") // Debian's site has no name
}

func haproxyScenario(a *admin) {
	t := a.t
	asRoot(t, "systemctl start haproxy").Expect(0)
	resolveToMachine(a.world)
	a.getCertificate()
	a.through("frontend https")
	a.through("systemctl reload haproxy")
	a.expectPrintedLinesIn("haproxy", string(h.Read(t, "/etc/haproxy/haproxy.cfg")))
	a.keepRenewed("www", true, httpsPort)
	a.expectNoComplaints("haproxy -c -f /etc/haproxy/haproxy.cfg; journalctl --unit haproxy", "WARNING|ALERT", "Proxy", "Former worker")

	asRoot(t, `sed -i '/^preset/a socket = "/run/haproxy/admin.sock"' /etc/certloop/certloop.toml; systemctl restart certloop`).Expect(0)
	const worker = "pgrep --newest --exact haproxy"
	before := asRoot(t, worker).Expect(0).Output()
	a.renew("www")
	a.awaitServedAt("www", true, httpsPort)
	h.Equal(t, "HAProxy's worker after a renewal through its socket", asRoot(t, worker).Expect(0).Output(), before)
}

func homeFolderScenario(a *admin) {
	t := a.t
	resolveToMachine(a.world)
	asRoot(t, `install -d /home/alice/www
		sed -i 's|/var/www/html|/home/alice/www|' /etc/nginx/sites-available/default
		systemctl start nginx
		certloop init --ca `+a.DirectoryURL+` --accept-terms --name www --domain www.example.test --webroot /home/alice/www
		certloop run --once`).Expect(0)
	expectAdvice := func() {
		t.Helper()
		for _, command := range []string{"doctor", "rehearse", "status"} {
			asRoot(t, "certloop "+command).Expect(1, "ReadWritePaths=/home/alice/www\n")
		}
	}
	expectAdvice()
	asRoot(t, "systemctl start certloop").Expect(0)
	expectAdvice()

	a.through("certloop rehearse", " passed")
	asRoot(t, "certloop doctor").Expect(0)
	a.renew("www")

	// The warning was true: without that line, a renewal fails.
	asRoot(t, "systemctl revert certloop; systemctl restart certloop").Expect(0)
	asRoot(t, "certloop renew www").Expect(1, "ReadWritePaths=/home/alice/www\n")
}

func staplerScenario(a *admin) {
	t := a.t
	resolveToMachine(a.world)
	asRoot(t, "systemctl start nginx; certloop --config "+a.config+" run --once").Expect(0)
	h.Write(t, "/etc/ssl/sites/shop.pem", h.Read(t, a.livePath("web", "fullchain.pem")))
	h.Write(t, "/etc/ssl/private/shop.key", h.Read(t, a.livePath("web", "privkey.pem")))
	a.through("certloop status", "shop")
	staple := h.Read(t, "/var/lib/certloop/staples/shop.ocsp")
	a.through("systemctl reload nginx")
	h.Until(t, "nginx to present the daemon's staple", func() bool {
		seen, err := httpsPort.Probe(t.Context(), x509.UnknownPublicKeyAlgorithm)
		return err == nil && bytes.Equal(seen.Staple, staple)
	})
}

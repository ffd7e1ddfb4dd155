package e2e

import (
	"regexp"
	"strings"

	h "github.com/certloop/certloop/internal/harness"
)

// startCertbot has certbot get and install a certificate, as its own instructions say, and enables its timer.
// The timer is not started, since it could fire in the middle of the test.
func (a *admin) startCertbot(plugin string) {
	needCertbotPlugin(a.t, plugin)
	resolveToMachine(a.world)
	asRoot(a.t, "certbot -n --"+plugin+" --server "+a.DirectoryURL+" --agree-tos --register-unsafely-without-email --cert-name www -d www.example.test").Expect(0)
	asRoot(a.t, "systemctl enable certbot.timer").Expect(0)
}

// takeOverServer follows the guide from the import on. reload is the command that ends the server's own section.
func (a *admin) takeOverServer(reload string) {
	t := a.t
	const config = "/etc/certloop/certloop.toml"
	importCommand := strings.TrimSpace(a.swap(a.next().text))
	asRoot(t, importCommand+" --stop-timer").Expect(1, "www: adopted", "TO DECIDE", "/var/lib/certloop/webroot", "--stop-timer was not applied")
	asRoot(t, "systemctl is-enabled certbot.timer").Expect(0)
	asRoot(t, "certloop status").Expect(1, "certbot changed")

	a.through(reload)
	h.Write(t, config, regexp.MustCompile(`(?ms)^undecided = \[$.*?^\]\n`).ReplaceAll(h.Read(t, config), nil))
	// A reload returns before the server has finished with it.
	h.Until(t, "a rehearsal to pass", func() bool { return asRoot(t, "certloop rehearse").Wait() == 0 })
	asRoot(t, importCommand+" --stop-timer").Expect(0, "already here", "certloop renews these certificates from now on")
	asRoot(t, "systemctl is-enabled certbot.timer").Expect(1, "disabled")
	h.Until(t, "the first deployment", func() bool { return asRoot(t, "certloop status").Wait() == 0 })
	a.through("certloop status")

	a.renew("www")
	a.awaitServedAt("www", false, httpsPort)
	// certbot could still take the certificate back.
	asRoot(t, "certbot certificates").Expect(0, "Serial Number: "+liveLeaf("www").SerialNumber.Text(16))
}

func certbotNginxScenario(a *admin) {
	asRoot(a.t, "sed -i 's/server_name _;/server_name www.example.test;/' /etc/nginx/sites-available/default; systemctl start nginx").Expect(0)
	a.startCertbot("nginx")
	a.takeOverServer("systemctl reload nginx")
}

func certbotApacheScenario(a *admin) {
	asRoot(a.t, "sed -i 's/#ServerName www.example.com/ServerName www.example.test/' /etc/apache2/sites-available/000-default.conf; systemctl start apache2").Expect(0)
	a.startCertbot("apache")
	a.takeOverServer("systemctl reload apache2")
}

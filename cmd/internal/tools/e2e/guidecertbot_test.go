package e2e

import (
	"regexp"
	"strings"

	h "github.com/certloop/certloop/internal/harness"
)

// startCertbot has certbot get a certificate with these arguments, and enables its timer.
// The timer is not started, since it could fire in the middle of the test.
func (a *admin) startCertbot(arguments string) {
	resolveToMachine(a.world)
	asRoot(a.t, "certbot "+arguments+" -n --server "+a.DirectoryURL+" --agree-tos --register-unsafely-without-email --cert-name www -d www.example.test").Expect(0)
	asRoot(a.t, "systemctl enable certbot.timer").Expect(0)
}

// takeOverServer follows the guide from the import on. reload is the command that ends the server's own section.
func (a *admin) takeOverServer(plugin, reload string) {
	t := a.t
	needCertbotPlugin(t, plugin)
	a.startCertbot("--" + plugin)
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
	a.takeOverServer("nginx", "systemctl reload nginx")
}

func certbotApacheScenario(a *admin) {
	asRoot(a.t, "sed -i 's/#ServerName www.example.com/ServerName www.example.test/' /etc/apache2/sites-available/000-default.conf; systemctl start apache2").Expect(0)
	a.takeOverServer("apache", "systemctl reload apache2")
}

// nginx has port 80, so hooks stop it for each validation. It reads certbot's own paths, and a group shares the key.
func certbotStandaloneScenario(a *admin) {
	t := a.t
	asRoot(t, "systemctl start nginx").Expect(0)
	a.startCertbot("certonly --standalone --pre-hook 'systemctl stop nginx' --post-hook 'systemctl start nginx'")
	const live = "/etc/letsencrypt/live/www"
	h.Write(t, "/etc/nginx/conf.d/www.conf", "server { listen 443 ssl; ssl_certificate "+live+"/fullchain.pem; ssl_certificate_key "+live+"/privkey.pem; }\n")
	asRoot(t, "chgrp ssl-cert "+live+"/privkey.pem; chmod 640 "+live+"/privkey.pem; systemctl restart nginx").Expect(0)

	nginx := unitProperty(t, "nginx", "MainPID")
	a.through("certloop import", "www: adopted", "To let certloop take over")
	h.Equal(t, "nginx after the import", unitProperty(t, "nginx", "MainPID"), nginx)
	a.through("certloop status")

	a.renew("www")
	a.awaitServedAt("www", false, httpsPort)
	asRoot(t, "stat --dereference --format '%U:%G %a' "+live+"/privkey.pem").Expect(0, "root:ssl-cert 640")
	asRoot(t, "certloop status").Expect(0)
}

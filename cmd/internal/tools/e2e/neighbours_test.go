package e2e

import (
	"testing"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
)

// What happens to a server after its certificate is in place must show in a rehearsal, and only if it is a fault.
func TestRehearsalsOnAMachineThatChanges(t *testing.T) {
	t.Parallel()
	inBootedMachine(t, []string{"nginx"}, nil, func() {
		w := newWorldWith(t, lab.Options{Pebble: lab.PebbleOptions{Resolver: guideResolver, HTTPPort: 80}})
		trustLab(w)
		resolveToMachine(w)
		run := func(script string) *h.Process { return asRoot(t, script) }
		run("certloop doctor").Expect(2, "certloop init")
		run(`systemctl start nginx
			certloop init --ca `+w.DirectoryURL+` --accept-terms --name www --domain www.example.test --webroot /var/www/html --preset nginx
			certloop rehearse
			certloop run --once
			echo 'server { listen 443 ssl; include /etc/nginx/certloop/www.conf; }' >/etc/nginx/conf.d/www.conf
			certloop status www || true`).Expect(0, "each file can be written", "rehearsal   passed")
		run("systemctl reload nginx; systemctl start certloop; certloop rehearse").Expect(0)

		const path = "/etc/certloop/certloop.toml"
		first := string(h.Read(t, path))
		rehearseWith := func(lines string) *h.Process {
			h.Write(t, path, first+lines)
			return run("certloop reload; certloop rehearse")
		}
		const deploy = "[[certificate.deploy]]\n"
		rehearseWith(deploy+`reload = ["systemctl", "reload", "ngnix"]`).Expect(1, "no unit ngnix.service")
		rehearseWith(deploy+`reload = ["systemctl", "reload", "certloop-server"]`).Expect(1, "try-reload-or-restart")
		rehearseWith(deploy+`output = [{content = "leaf", path = "/tmp/www.pem"}]`).Expect(1, "private copy of /tmp")
		rehearseWith(deploy + `reload = ["touch", "/home/stamp"]`).Expect(0)
		run("certloop renew www").Expect(1, "ReadWritePaths=")

		// One certificate's hook stops the server that the other needs. It is down by the time the other is asked for.
		rehearseWith(`[[certificate]]
			name = "mail"
			domains = ["mail.example.test"]
			http = {listen = ":80"}
			before_validation = ["sh", "-c", "systemctl stop nginx; touch /run/stopped; sleep 1"]
			after_validation = ["systemctl", "start", "nginx"]`).Expect(0)
		for _, command := range []string{"rehearse", "renew"} {
			run(`rm /run/stopped; systemctl reset-failed nginx
				certloop rehearse mail &
				until [ -e /run/stopped ]; do sleep 0.05; done
				certloop ` + command + ` www
				wait $!`).Expect(0)
		}

		run("echo 'typo;' >/etc/nginx/conf.d/typo.conf; certloop rehearse www").Expect(1, `unknown directive "typo"`)
		run("certloop status").Expect(1, "nginx -t")
		run("certloop renew www").Expect(1, "nginx: reload")

		h.Write(t, path, "state_dir = \"/var/lib/certloop\"\n")
		run("systemctl stop certloop; certloop delete www").Expect(1, "/etc/nginx/conf.d/www.conf")
		run("certloop delete --force www").Expect(0, "removed /etc/nginx/certloop/www.pem")
	})
}

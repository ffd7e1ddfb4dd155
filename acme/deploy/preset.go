package deploy

import (
	"cmp"
	"fmt"
	"path/filepath"
	"strings"
)

// Presets names the servers that Preset knows.
func Presets() []string {
	return []string{"postfix", "dovecot", "exim", "nginx", "haproxy", "apache", "strongswan", "openvpn"}
}

// Preset returns the target for one of Presets.
// An empty dir means the usual folder on Debian. responder is the URL of the caching responder, if there is one.
//
// Wherever the server allows it, key and chain are one file, so that no reload can find them out of step.
func Preset(server, certificate, dir, responder string) (t Target) {
	unit := cmp.Or(map[string]string{"apache": "apache2", "exim": "exim4"}[server], server)
	if dir == "" && server == "strongswan" {
		dir = "/etc/swanctl"
	}
	base := filepath.Join(cmp.Or(dir, "/etc/"+unit+"/certloop"), certificate)
	pem := base + ".pem"
	t = Target{Name: server, Outputs: []Output{{Content: Combined, Path: pem}}}
	// It succeeds while the server is not running, as before its first certificate.
	t.Reload.Args = []string{"systemctl", "try-reload-or-restart", unit}
	switch server {
	case "postfix":
		t.Lines = "# main.cf; for a second certificate, add its file to the list\nsmtpd_tls_chain_files = " + pem + "\nsmtpd_tls_security_level = may\n"
	case "dovecot":
		t.Lines = fmt.Sprintf("ssl = yes\nssl_cert = <%s\nssl_key = <%[1]s\n# From Dovecot 2.4 on: ssl_server_cert_file and ssl_server_key_file, without the <\n", pem)
	case "exim":
		// Exim reads the files for each connection, as its own user.
		t.Outputs[0].Access, t.Reload.Args = Access{Group: "Debian-exim", Mode: 0o640}, nil
		t.Outputs = append(t.Outputs, Output{Content: Staple, Path: base + ".ocsp"})
		t.Lines = fmt.Sprintf("tls_advertise_hosts = *\ntls_certificate = %s\ntls_privatekey = %[1]s\ntls_ocsp_file = ${if exists{%[2]s}{%[2]s}}\n", pem, base+".ocsp")
	case "nginx":
		t.ReloadOnStaple = true
		t.Outputs = append(t.Outputs, Output{Content: Staple, Path: base + ".ocsp"}, Output{Content: nginxInclude, Path: base + ".conf"})
		t.Lines = "# in the server block\ninclude " + nginxQuote(base+".conf") + ";\n"
	case "haproxy":
		t.ReloadOnStaple, t.Outputs = true, append(t.Outputs, Output{Content: Staple, Path: pem + ".ocsp"})
		t.Lines = "# at the end of the bind line\nssl crt " + pem + "\n"
	case "apache":
		t.Lines = fmt.Sprintf("SSLEngine on\nSSLCertificateFile %q\n", pem)
		if responder != "" {
			t.Lines += "# These need an SSLStaplingCache in the main configuration.\nSSLUseStapling on\nSSLStaplingForceURL " + responder +
				"\nSSLStaplingReturnResponderErrors off\nSSLStaplingFakeTryLater off\nSSLStaplingStandardCacheTimeout 60\nSSLStaplingErrorCacheTimeout 10\n"
		}
	case "strongswan":
		t.Reload.Args, t.Outputs = []string{"swanctl", "--load-all", "--noprompt"}, []Output{
			{Content: Key, Path: filepath.Join(dir, "private", certificate+".pem")},
			{Content: ChainMembers, Path: filepath.Join(dir, "x509ca", certificate+".issuer-"+Member+".pem")},
			{Content: Leaf, Path: filepath.Join(dir, "x509", certificate+".pem")},
		}
		t.Lines = "# swanctl.conf, in the connection's section local\ncerts = " + certificate + ".pem\n"
	case "openvpn":
		t.Reload.Args = []string{"systemctl", "try-restart", "openvpn-server@*", "openvpn@*"}
		t.Lines = fmt.Sprintf("cert %q\nkey %[1]q\n", pem)
	}
	return t
}

// nginxLines names the staple only while there is one: nginx does not start if that file is missing.
func nginxLines(path string, stapled bool) []byte {
	base := strings.TrimSuffix(path, ".conf")
	lines := fmt.Sprintf("# Kept by certloop, which undoes any change.\nssl_certificate %s;\nssl_certificate_key %[1]s;\n", nginxQuote(base+".pem"))
	if stapled {
		lines += fmt.Sprintf("ssl_stapling on;\nssl_stapling_file %s;\n", nginxQuote(base+".ocsp"))
	}
	return []byte(lines)
}

func nginxQuote(path string) string {
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(path) + `"`
}

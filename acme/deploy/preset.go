package deploy

import (
	"cmp"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/certloop/certloop/acme/hook"
)

// Presets names the servers that Preset knows.
func Presets() []string {
	return []string{"postfix", "dovecot", "exim", "nginx", "haproxy", "apache", "strongswan", "openvpn"}
}

// Preset returns the target for one of Presets.
// An empty dir means the usual folder on Debian. responder is the URL of the caching responder, if there is one.
//
// Wherever the server allows it, key and chain are one file, so that no reload can find them out of step.
// The target's Lines override whatever Debian's own configuration says about its self-signed certificate.
func Preset(server, certificate, dir, responder string) (t Target) {
	if server == "strongswan" {
		return strongSwanPreset(certificate, cmp.Or(dir, "/etc/swanctl"))
	}
	unit := cmp.Or(map[string]string{"apache": "apache2", "exim": "exim4"}[server], server)
	base := filepath.Join(cmp.Or(dir, "/etc/"+unit+"/certloop"), certificate)
	pem := base + ".pem"
	t = Target{
		Name:    server,
		Outputs: []Output{{Content: Combined, Path: pem}},
		// It succeeds while the server is not running, as before its first certificate.
		Reload: hook.Command{Args: []string{"systemctl", "try-reload-or-restart", unit}},
	}
	switch server {
	case "postfix":
		t.Lines = fmt.Sprintf(postfixLines, pem)
	case "dovecot":
		t.Lines = fmt.Sprintf(dovecotLines, pem)
	case "exim":
		// Exim reads the files for each connection, as its own user.
		t.Outputs[0].Access = Access{Group: "Debian-exim", Mode: 0o640}
		t.Outputs = append(t.Outputs, Output{Content: Staple, Path: base + ".ocsp"})
		t.Reload.Args = nil
		t.Lines = fmt.Sprintf(eximLines, pem, base+".ocsp")
	case "nginx":
		t.Outputs = append(t.Outputs, Output{Content: Staple, Path: base + ".ocsp"}, Output{Content: nginxInclude, Path: base + ".conf"})
		t.ReloadOnStaple = true
		t.Lines = "# in the server block, in place of any ssl_certificate lines\ninclude " + nginxQuote(base+".conf") + ";\n"
	case "haproxy":
		t.Outputs = append(t.Outputs, Output{Content: Staple, Path: pem + ".ocsp"})
		t.ReloadOnStaple = true
		t.Lines = "# at the end of the bind line\nssl crt " + pem + "\n"
	case "apache":
		t.Lines = fmt.Sprintf(apacheLines, pem)
		if responder != "" {
			t.Lines += fmt.Sprintf(apacheStaplingLines, responder)
		}
	case "openvpn":
		t.Reload.Args = []string{"systemctl", "try-restart", "openvpn-server@*", "openvpn@*"}
		t.NeedsCommonName = true
		t.Lines = fmt.Sprintf("cert %q\nkey %[1]q\n", pem)
	}
	return t
}

// Debian sets the two older parameters, and Postfix warns at each connection unless they are emptied.
const postfixLines = `# main.cf; set each with postconf -e, which replaces the line that is there.
# For a second certificate, add its file to the list.
smtpd_tls_chain_files = %s
smtpd_tls_cert_file =
smtpd_tls_key_file =
smtpd_tls_security_level = may
`

const dovecotLines = `# local.conf, which is read last
ssl = yes
ssl_cert = <%s
ssl_key = <%[1]s
# From Dovecot 2.4 on: ssl_server_cert_file and ssl_server_key_file, without the <
`

const eximLines = `# in the main section: on Debian in exim4.conf.localmacros, in place of MAIN_TLS_ENABLE
tls_advertise_hosts = *
tls_certificate = %s
tls_privatekey = %[1]s
tls_ocsp_file = ${if exists{%[2]s}{%[2]s}}
`

// Apache would find the key in the certificate's file, but not while Debian's line names another key.
const apacheLines = `# in the virtual host, in place of the lines with the same names
SSLEngine on
SSLCertificateFile %q
SSLCertificateKeyFile %[1]q
`

const apacheStaplingLines = `# These need an SSLStaplingCache in the main configuration.
SSLUseStapling on
SSLStaplingForceURL %s
SSLStaplingReturnResponderErrors off
SSLStaplingFakeTryLater off
SSLStaplingStandardCacheTimeout 60
SSLStaplingErrorCacheTimeout 10
`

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

package deploy

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/certloop/certloop/acme/hook"
	h "github.com/certloop/certloop/internal/harness"
)

func TestWhichUnitsAReloadIsAbout(t *testing.T) {
	for line, want := range map[string]string{
		"systemctl|reload|nginx|postfix":       "reload [nginx postfix]",
		"/usr/sbin/service|nginx|restart":      "service restart [nginx]",
		"env|A=b|sh|-c|systemctl reload nginx": "reload [nginx]",
		"systemctl|try-restart|openvpn@*":      "try-restart []",
		"sh|-c|systemctl reload nginx; true":   " []",
		"systemctl|--user|reload|nginx":        " []",
		"systemctl|start|nginx":                " []",
		"docker|restart|nginx":                 " []",
	} {
		verb, units := unitsOf(hook.Command{Args: strings.Split(line, "|")}.Words())
		h.Equal(t, line, fmt.Sprint(verb, " ", units), want)
	}
}

func TestAConfigurationThatNginxWouldRefuse(t *testing.T) {
	nginx := h.Need(t, "nginx")
	dir := t.TempDir()
	conf, output := filepath.Join(dir, "nginx.conf"), filepath.Join(dir, "www.conf")
	target := Target{
		Outputs: []Output{{Content: nginxInclude, Path: output}},
		Reload:  hook.Command{Args: []string{nginx, "-e", "stderr", "-c", conf, "-s", "reload"}},
	}
	check := func(line string) error {
		h.Write(t, conf, "pid "+dir+"/pid; error_log stderr; events {}\n"+line)
		return target.CheckReload(t.Context())
	}
	h.Check(t, check(""))
	h.Fails(t, check("typo;"), `unknown directive "typo"`)
	h.Fails(t, check("include "+dir+"/gone.conf;"), "gone.conf")
	h.Check(t, check("include "+output+";")) // it is written before the reload
	_, err := os.Stat(output)
	h.Equal(t, "the check has written the output", err == nil, false)
}

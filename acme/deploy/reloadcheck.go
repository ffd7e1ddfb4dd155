package deploy

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/internal/bounded"
)

const reloadCheckTimeout = 30 * time.Second

// CheckReload returns an error if the server would refuse the reload: because systemd has no such unit, the unit
// is not running, or the server's own test finds a fault in its configuration. It reloads nothing.
//
// It knows systemctl and service, and the commands of nginx, Apache, HAProxy and Dovecot. It returns nil
// for other commands, and whenever it cannot tell.
func (t Target) CheckReload(ctx context.Context) error {
	words := t.Reload.Words()
	verb, names := unitsOf(words)
	var errs []error
	for _, name := range names {
		u := showUnit(ctx, name)
		errs = append(errs, u.refuses(verb), t.testConfiguration(ctx, u.test()))
	}
	return errors.Join(append(errs, t.testConfiguration(ctx, testFor(words)))...)
}

// unitsOf returns what a command asks of which units, if it is a plain reload or restart by systemd.
func unitsOf(words []string) (verb string, units []string) {
	if len(words) < 3 || slices.ContainsFunc(words, func(word string) bool { return strings.HasPrefix(word, "-") }) {
		return "", nil
	}
	switch filepath.Base(words[0]) {
	case "systemctl":
		verb, units = words[1], words[2:]
	case "service":
		// Where the unit cannot reload, it turns to the init script. So only the unit and its configuration are checked.
		verb, units = "service "+words[2], words[1:2]
	}
	if !strings.HasSuffix(verb, "reload") && !strings.HasSuffix(verb, "restart") || verb == "daemon-reload" {
		return "", nil
	}
	// A pattern may match nothing.
	return verb, slices.DeleteFunc(slices.Clone(units), func(name string) bool { return strings.ContainsAny(name, "*?[") })
}

// unit is the properties of a systemd unit. It is empty if systemd cannot be asked.
type unit map[string]string

func showUnit(ctx context.Context, name string) unit {
	u := unit{}
	if _, err := os.Stat("/run/systemd/system"); err != nil {
		return u
	}
	show := hook.Command{Args: []string{"systemctl", "show", "--property=Id,LoadState,ActiveState,CanReload,MainPID,ExecStart", "--", name}, Timeout: reloadCheckTimeout}
	said, err := show.Pipe(ctx, nil)
	if err != nil {
		return u
	}
	for line := range strings.Lines(string(said)) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		u[key] = value
	}
	return u
}

func (u unit) refuses(verb string) error {
	isStopped := u["ActiveState"] == "inactive" || u["ActiveState"] == "failed"
	switch {
	case u["LoadState"] == "not-found":
		return fmt.Errorf("systemd has no unit %s\n  install the server, or correct the name in reload", u["Id"])
	case u["LoadState"] == "masked":
		return fmt.Errorf("%s is masked\n  run systemctl unmask %[1]s, or take the reload out", u["Id"])
	case verb == "reload" && u["CanReload"] == "no":
		return fmt.Errorf("%s has no way to reload\n  write try-reload-or-restart in place of reload", u["Id"])
	case verb == "reload" && isStopped:
		return fmt.Errorf("%s is not running, so it cannot be reloaded\n  start it, or write try-reload-or-restart in place of reload", u["Id"])
	}
	return nil
}

var otherConfiguration = regexp.MustCompile(` -[cdfp] `)

// test returns the command that tests a running server's configuration, if that is known.
func (u unit) test() []string {
	switch {
	case u["ActiveState"] != "active":
		return nil
	case u["Id"] == "haproxy.service":
		// Its unit names the files by variables, so only the process knows them.
		line, _ := bounded.ReadFile("/proc/"+u["MainPID"]+"/cmdline", 64<<10)
		return haproxyTest(strings.Split(string(line), "\x00"))
	case otherConfiguration.MatchString(u["ExecStart"]):
		return nil
	}
	return map[string][]string{
		"nginx.service":   {"nginx", "-t", "-q"},
		"apache2.service": {"apache2ctl", "-t"},
		"dovecot.service": {"doveconf", "-n"},
	}[u["Id"]]
}

func haproxyTest(running []string) []string {
	var files []string
	for n := 1; n < len(running)-1; n++ {
		if running[n] == "-f" {
			files = append(files, "-f", running[n+1])
		}
	}
	if files == nil {
		return nil
	}
	return append([]string{"haproxy", "-c"}, files...)
}

// testFor turns a server's own reload command into its test. It returns nil for any other command.
func testFor(words []string) []string {
	if len(words) < 2 {
		return nil
	}
	last := len(words) - 1
	switch program := filepath.Base(words[0]); {
	case program == "nginx" && words[last-1] == "-s" && words[last] == "reload":
		return slices.Concat(words[:last-1], []string{"-t", "-q"})
	case (program == "apachectl" || program == "apache2ctl") && last == 1 && words[last] == "graceful":
		return []string{words[0], "-t"}
	}
	return nil
}

// The server has rights that this process may lack, so these say nothing about its configuration.
var ownLimits = regexp.MustCompile(`Read-only file system|Permission denied|Operation not permitted|killed after`)

func (t Target) testConfiguration(ctx context.Context, args []string) error {
	test := hook.Command{Args: args, Dir: t.Reload.Dir, Timeout: reloadCheckTimeout}
	if len(args) == 0 || test.Check() != nil {
		return nil
	}
	// Standard output is dropped: Dovecot prints its settings there.
	_, err := test.Pipe(ctx, nil)
	if err == nil || ctx.Err() != nil || ownLimits.MatchString(err.Error()) || t.awaitsOutput(err.Error()) {
		return nil
	}
	return fmt.Errorf("%w\n  mend the server's configuration, until this passes: %s", err, strings.Join(args, " "))
}

// awaitsOutput reports whether a complaint is about an output that is missing, and so is written before the reload.
func (t Target) awaitsOutput(complaint string) bool {
	return slices.ContainsFunc(t.Paths(), func(path string) bool {
		_, err := os.Stat(path)
		return err != nil && strings.Contains(complaint, path)
	})
}

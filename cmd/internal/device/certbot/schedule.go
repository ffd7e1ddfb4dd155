package certbot

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/cmd/internal/device/mentions"
)

// Schedule is what starts certbot by itself.
type Schedule struct {
	Timers   []string // systemd's, if they are enabled
	CronJobs []string // each as file:line
	Extras   []string // the lines, as file:line, that give certbot hooks, flags or variables
}

var (
	// renewCommand matches certbot renew, with any flags before the verb, and captures all that follows the program.
	renewCommand = regexp.MustCompile(`(?:certbot|letsencrypt)(?:-auto)?((?:\s+[^\s;&|]+)*?\s+(?:renew|certonly)\b.*)`)
	// plainRenewal matches the rest of a command that adds nothing to certbot's files.
	plainRenewal = regexp.MustCompile(`^(?:\s+(?:renew|-q|--quiet|-n|--non-?interactive|--no-random-sleep-on-renew|--no-self-upgrade|--agree-tos|` +
		`--(?:config|work|logs)-dir[ =]\S+|\$(?:PRE_HOOK|POST_HOOK|RENEW_HOOK|DEPLOY_HOOK|CERTBOT_ARGS))|\s*[12&]?>>?\s*(?:&1|[^\s;&|]+))*\s*$`)
	// unitExtra matches a line of a unit, or of Fedora's settings for it, that does more than start certbot.
	unitExtra = regexp.MustCompile(`^(?:Exec(?:StartPre|StartPost|StopPost)|Environment|EnvironmentFile|OnFailure|OnSuccess|[A-Z]+_HOOK|CERTBOT_ARGS)=["']*[^"'\s]`)
)

// readSchedule looks at the usual places of systemd and cron. For a folder other than /etc/letsencrypt,
// only a command that names the folder counts.
func (f *Folder) readSchedule() (s Schedule) {
	if f.root != "" {
		for _, link := range f.glob("etc/systemd/system/*.wants/*certbot*.timer", "etc/systemd/system/*.wants/*letsencrypt*.timer") {
			s.Timers = append(s.Timers, filepath.Base(link))
		}
	}
	for _, path := range f.glob("etc/crontab", "etc/cron.*/*", "var/spool/cron/*", "var/spool/cron/crontabs/*") {
		content := mentions.Text(path)
		// Debian's job stands back where systemd runs.
		if f.hasSystemd() && strings.Contains(content, "-d /run/systemd/system") {
			continue
		}
		starts, extras := f.findRenewals(path, content)
		s.CronJobs, s.Extras = append(s.CronJobs, starts...), append(s.Extras, extras...)
	}
	for _, path := range f.glob("etc/systemd/system/*.service", "etc/systemd/system/*certbot*.service.d/*.conf", "etc/sysconfig/certbot") {
		content := mentions.Text(path)
		starts, extras := f.findRenewals(path, content)
		s.Extras = append(s.Extras, extras...)
		isCertbots := len(starts) > 0 || f.root != "" && strings.Contains(strings.TrimPrefix(path, f.root), "certbot")
		if isCertbots {
			s.Extras = append(s.Extras, findUnitExtras(path, content)...)
		}
	}
	return s
}

func (f *Folder) glob(patterns ...string) (paths []string) {
	root := cmp.Or(f.root, "/")
	for _, pattern := range patterns {
		matches, _ := fs.Glob(os.DirFS(root), pattern) // the patterns are well formed
		for _, match := range matches {
			paths = append(paths, filepath.Join(root, match))
		}
	}
	return paths
}

// findRenewals returns the lines that start certbot, and those of them that add something of their own.
func (f *Folder) findRenewals(path, content string) (starts, extras []string) {
	isScript := strings.HasPrefix(content, "#!")
	for n, line := range strings.Split(content, "\n") {
		if strings.HasPrefix(strings.TrimSpace(line), "#") {
			continue
		}
		place := fmt.Sprintf("%s:%d", path, n+1)
		match := renewCommand.FindStringSubmatch(line)
		switch {
		case match != nil && f.isMeantBy(line):
			starts = append(starts, place)
			if isScript || !plainRenewal.MatchString(match[1]) || stopsServer.MatchString(line) {
				extras = append(extras, place)
			}
		case match == nil && f.isStartedByScript(line):
			starts, extras = append(starts, place), append(extras, place)
		}
	}
	return starts, extras
}

// stopsServer matches a command before certbot's that stands in for a pre hook.
var stopsServer = regexp.MustCompile(`\bstop\b`)

// isStartedByScript reports whether a line names a script that renews this folder's certificates.
func (f *Folder) isStartedByScript(line string) bool {
	_, scripts, _ := strings.Cut(hookText(strings.Replace(line, "ExecStart=", "", 1)), "\n")
	return strings.HasPrefix(strings.TrimSpace(scripts), "#!") && slices.ContainsFunc(strings.Split(scripts, "\n"), func(line string) bool {
		return !strings.HasPrefix(strings.TrimSpace(line), "#") && renewCommand.MatchString(line) && f.isMeantBy(line)
	})
}

func (f *Folder) isMeantBy(command string) bool {
	return strings.Contains(command, f.Dir) || f.root != "" && !strings.Contains(command, "--config-dir")
}

func findUnitExtras(path, content string) (places []string) {
	for n, line := range strings.Split(content, "\n") {
		// Snap's own unit reads /etc/environment.
		if unitExtra.MatchString(strings.TrimSpace(line)) && !strings.HasSuffix(line, "=-/etc/environment") {
			places = append(places, fmt.Sprintf("%s:%d", path, n+1))
		}
	}
	return places
}

// HandOverCommands start certloop, and only then stop certbot's timers, so that something renews at all times.
func (s Schedule) HandOverCommands() [][]string {
	commands := [][]string{{"systemctl", "enable", "--now", "certloop"}}
	if len(s.Timers) > 0 {
		commands = append(commands, append([]string{"systemctl", "disable", "--now"}, s.Timers...))
	}
	return commands
}

// HandOver runs HandOverCommands.
func (s Schedule) HandOver(ctx context.Context) error {
	for _, args := range s.HandOverCommands() {
		if err := (hook.Command{Args: args, Timeout: 3 * time.Minute}).Run(ctx); err != nil {
			return err
		}
	}
	return nil
}

package e2e

import (
	"crypto/x509"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

// bootedScenario follows some sections of a guide on a machine of its own.
type bootedScenario struct {
	guide    string   // the file in docs/
	sections []string // their headings, in the order in which they are followed
	programs []string
	play     func(*admin)
}

func bootedScenarios() map[string]bootedScenario {
	return map[string]bootedScenario{
		"tunnels": {
			guide:    "guide-vpn.md",
			sections: []string{vpnCertificateSection, "OpenVPN", "strongSwan"},
			programs: []string{"openvpn", "swanctl", "charon-systemd", "/usr/lib/ipsec/charon", "ping"},
			play:     tunnelsScenario,
		},
	}
}

// The sandbox follows this section too, since the rest of its guide builds on it.
const vpnCertificateSection = "The server's certificate"

// TestGuidesOnABootedMachine runs the guides' own commands under systemd, on the configurations that Debian ships.
// TestGuides follows every section that no scenario here names, so none goes untested.
func TestGuidesOnABootedMachine(t *testing.T) {
	t.Parallel()
	for name, s := range bootedScenarios() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path := "docs/" + s.guide
			inBootedMachine(t, s.programs, []string{path}, func() {
				a := &admin{readerOf(t, chosenSections(t, path, s.sections))}
				trustLab(a.world)
				s.play(a)
				h.Equal(t, "blocks that were not followed", len(a.blocks), 0)
			})
		})
	}
}

// section is a heading and its text, up to the next heading of any depth.
type section struct{ heading, text string }

func readSections(t *testing.T, path string) []section {
	sections := []section{{}}
	inBlock := false
	for line := range strings.Lines(string(h.Read(t, path))) {
		if strings.HasPrefix(line, "```") {
			inBlock = !inBlock
		}
		if !inBlock && strings.HasPrefix(line, "#") {
			sections = append(sections, section{heading: strings.Trim(line, "# \n")})
		}
		sections[len(sections)-1].text += line
	}
	return sections
}

func chosenSections(t *testing.T, path string, headings []string) (markdown string) {
	sections := readSections(t, path)
	for _, heading := range headings {
		found := slices.DeleteFunc(slices.Clone(sections), func(s section) bool { return s.heading != heading })
		h.Equal(t, "sections headed "+heading, len(found), 1)
		markdown += found[0].text
	}
	return markdown
}

func withoutBootedSections(t *testing.T, path string) (markdown string) {
	var booted []string
	for _, s := range bootedScenarios() {
		if s.guide == filepath.Base(path) {
			booted = append(booted, s.sections...)
		}
	}
	for _, s := range readSections(t, path) {
		if !slices.Contains(booted, s.heading) || s.heading == vpnCertificateSection {
			markdown += s.text
		}
	}
	return markdown
}

// admin follows a guide as root of a booted machine. A block with on=NAME is for the network namespace NAME.
type admin struct{ *reader }

// through follows the blocks up to the one that holds last, and returns their output, which must hold the parts.
// A sh block is run. Any other is saved as its first line says: "# PATH", or "# add to PATH".
func (a *admin) through(last string, parts ...string) (said string) {
	t := a.t
	t.Helper()
	for {
		b := a.next()
		text, host := a.swap(b.text), b.machines[0]
		if b.language == "sh" {
			said += a.shell(host, text).Expect(0).Output()
		} else {
			a.save(host, text)
		}
		if strings.Contains(b.text, last) {
			h.Contains(t, said, parts...)
			return said
		}
	}
}

func (a *admin) save(host, text string) {
	a.t.Helper()
	first := regexp.MustCompile(`^# (add to )?(/etc/\S+)\n`).FindStringSubmatch(text)
	if first == nil {
		a.t.Fatalf("expected a block that starts with its path:\n%s", text)
	}
	path := etcFile(host, first[2])
	if first[1] != "" {
		text = string(h.Read(a.t, path)) + "\n" + text
	}
	h.Write(a.t, path, text)
}

// etcFile returns where a file under /etc is kept for a host. ip netns exec mounts each entry of that folder over /etc.
func etcFile(host, path string) string {
	if host == "" {
		return path
	}
	return strings.Replace(path, "/etc/", "/etc/netns/"+host+"/", 1)
}

// shell starts a script on the machine, or in a network namespace, which has a /run of its own too.
func (a *admin) shell(host, script string) *h.Process {
	a.t.Helper()
	if host == "" {
		return asRoot(a.t, script)
	}
	const ownRun = `mkdir -p /run/hosts/$0; mount --bind /run/hosts/$0 /run; exec sh -ec "$1"`
	return h.StartIn(a.t, "/", "ip", "netns", "exec", host, "sh", "-ec", ownRun, host, script)
}

// expectPrintedLinesIn fails unless every line that server-config prints for a preset is in the server's configuration.
func (a *admin) expectPrintedLinesIn(preset, configuration string) {
	a.t.Helper()
	printed := asRoot(a.t, "certloop server-config").Expect(0, "# "+preset+",").Stdout.String()
	lines, _, _ := strings.Cut(from("# "+preset+",", printed), "\n\n")
	for line := range strings.Lines(lines) {
		if !strings.HasPrefix(line, "#") {
			h.Contains(a.t, configuration, strings.TrimSpace(line))
		}
	}
}

// renew has the daemon, in its unit's sandbox, renew a certificate, and returns the new one.
func (a *admin) renew(name string) *x509.Certificate {
	a.t.Helper()
	old := liveLeaf(name)
	h.Equal(a.t, "the service", unitProperty(a.t, "certloop", "ActiveState"), "active")
	asRoot(a.t, "certloop renew "+name).Expect(0)
	h.Equal(a.t, "the certificate is the old one", liveLeaf(name).Equal(old), false)
	return liveLeaf(name)
}

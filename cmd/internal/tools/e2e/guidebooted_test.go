package e2e

import (
	"path/filepath"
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
		"postfix": {
			guide:    "guide-mail.md",
			sections: []string{"Get the certificate", "Postfix and Dovecot", "Keep it renewed", "DANE"},
			programs: []string{"postfix", "dovecot"},
			play:     postfixScenario,
		},
		"postfix-by-token": {
			guide:    "guide-mail.md",
			sections: []string{"Without port 80", "Postfix and Dovecot", "Keep it renewed"},
			programs: []string{"postfix", "dovecot"},
			play:     postfixByTokenScenario,
		},
		"exim": {
			guide:    "guide-mail.md",
			sections: []string{"Exim", "Keep it renewed"},
			programs: []string{"/usr/local/sbin/exim4"},
			play:     eximScenario,
		},
		"nginx": {
			guide:    "guide-web.md",
			sections: []string{"nginx", "Keep it renewed", "Without port 80"},
			programs: []string{"nginx"},
			play:     nginxScenario,
		},
		"apache": {
			guide:    "guide-web.md",
			sections: []string{"Apache", "Keep it renewed", "Stapling with Apache"},
			programs: []string{"apache2"},
			play:     apacheScenario,
		},
		"haproxy": {
			guide:    "guide-web.md",
			sections: []string{"HAProxy", "Keep it renewed"},
			programs: []string{"haproxy"},
			play:     haproxyScenario,
		},
		"certbot-nginx": {
			guide:    "guide-certbot.md",
			sections: []string{"Import", "After certbot's nginx plugin", "Hand over"},
			programs: []string{"certbot", "nginx"},
			play:     certbotNginxScenario,
		},
		"certbot-apache": {
			guide:    "guide-certbot.md",
			sections: []string{"Import", "After certbot's Apache plugin", "Hand over"},
			programs: []string{"certbot", "apache2"},
			play:     certbotApacheScenario,
		},
		"certbot-standalone": {
			guide:    "guide-certbot.md",
			sections: []string{"Import", "Hand over"},
			programs: []string{"certbot", "nginx"},
			play:     certbotStandaloneScenario,
		},
		"home-folder": {
			guide:    "guide-web.md",
			sections: []string{"A site in a home folder"},
			programs: []string{"nginx"},
			play:     homeFolderScenario,
		},
		"stapler": {
			guide:    "guide-web.md",
			sections: []string{"Only stapling"},
			programs: []string{"nginx"},
			play:     staplerScenario,
		},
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

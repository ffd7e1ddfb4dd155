package compat

import (
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// The files in testdata use every key of the release, and every value of a key that has a fixed set of them.
// The release itself confirms that, because its errors list what it expects.
func TestConfigurationKeys(t *testing.T) {
	t.Parallel()
	for name, command := range map[string][]string{"certloop": {"run", "--dry-run"}, "certloop-server": {"codes", "list"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := namedFiles(t)
			load := func(v version, config string) *h.Process {
				path := h.Write(t, filepath.Join(dir, "config.toml"), config)
				return h.Start(t, v.program(t, name), append([]string{"--config", path}, command...)...)
			}
			used, known := map[string]bool{}, map[string]bool{}
			for _, path := range testpki.Must(filepath.Glob("testdata/" + name + ".*.toml")) {
				config := string(h.Read(t, path))
				for _, variant := range []string{config, withSecretsInFiles(t, dir, config)} {
					load(released, variant).Expect(0)
					load(current, variant).Expect(0)
					noteUsed(used, variant)
				}
				for _, spoiled := range spoilings(config) {
					p := load(released, spoiled)
					p.Wait()
					noteKnown(known, p.Output())
				}
			}
			h.Equal(t, "the release has named its keys", known["log_level"] && known["log_level=warn"], true)
			for key := range known {
				if !used[key] {
					t.Errorf("no file in testdata has %s", key)
				}
			}
		})
	}
}

// namedFiles returns a folder with the files that the configurations name.
func namedFiles(t *testing.T) string {
	dir, ca := t.TempDir(), testpki.NewRoot("ca")
	signer := ca.Issue("signer", func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning} })
	for name, identity := range map[string]*testpki.Identity{"ca": ca, "signer": signer, "leaf": ca.Issue("leaf.test")} {
		h.Write(t, filepath.Join(dir, name+".pem"), identity.CertPEM())
		h.Write(t, filepath.Join(dir, name+".key"), identity.KeyPEM())
	}
	h.Write(t, filepath.Join(dir, "issuers", "ca.pem"), ca.CertPEM())
	h.Check(t, os.Mkdir(filepath.Join(dir, "www"), 0o755))
	h.Start(t, released.program(t, "certloop-server"), "keygen", filepath.Join(dir, "link.key")).Expect(0)
	return dir
}

// withSecretsInFiles turns each key that is marked as secret into KEY_file.
func withSecretsInFiles(t *testing.T, dir, config string) string {
	secret := regexp.MustCompile(`(?m)^(\w+) = "(.*)" # secret$`)
	for n, m := range secret.FindAllStringSubmatch(config, -1) {
		path := h.Write(t, filepath.Join(dir, fmt.Sprint("secret", n)), m[2]+"\n")
		config = strings.Replace(config, m[0], fmt.Sprintf("%s_file = %q", m[1], path), 1)
	}
	return config
}

var (
	header  = regexp.MustCompile(`^\[+([\w.]+)\]+`)
	setting = regexp.MustCompile(`^(\w+) = (.*)`)
)

// noteUsed adds each key of a configuration as "table.key", and each word in its value as "table.key=word".
func noteUsed(used map[string]bool, config string) {
	table := ""
	for line := range strings.Lines(config) {
		if m := header.FindStringSubmatch(line); m != nil {
			table, used[m[1]] = m[1]+".", true
		} else if m := setting.FindStringSubmatch(line); m != nil {
			used[table+m[1]] = true
			for _, word := range strings.Split(m[2], `"`) {
				used[table+m[1]+"="+word] = true
			}
		}
	}
}

// spoilings returns copies of a configuration with one mistake each: an unknown key in a table, or an unknown word as a value.
func spoilings(config string) (copies []string) {
	lines, tried := strings.Split("\n"+config, "\n"), map[string]bool{}
	for n, line := range lines {
		spoiled := slices.Clone(lines)
		if m := setting.FindStringSubmatch(line); m != nil && !tried[m[1]] {
			spoiled[n], tried[m[1]] = m[1]+` = "bogus"`, true
		} else if n == 0 || header.MatchString(line) {
			spoiled[n] += "\nbogus = 1"
		} else {
			continue
		}
		copies = append(copies, strings.Join(spoiled, "\n"))
	}
	return copies
}

// noteKnown adds the keys and values that the release's errors list, in the form of noteUsed.
func noteKnown(known map[string]bool, errors string) {
	for _, m := range regexp.MustCompile(`unknown key "([\w.]*)bogus"; expected one of (.*)`).FindAllStringSubmatch(errors, -1) {
		for key := range strings.SplitSeq(m[2], ", ") {
			known[m[1]+key] = true
		}
	}
	for _, m := range regexp.MustCompile(`: ([\w.]+): "bogus": expected (?:one of )?((?:[\w-]+, )+[\w-]+(?: or [\w-]+)?)\n`).FindAllStringSubmatch(errors, -1) {
		for value := range strings.SplitSeq(strings.Replace(m[2], " or ", ", ", 1), ", ") {
			known[m[1]+"="+value] = true
		}
	}
}

package e2e

import (
	"crypto/x509"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
)

const (
	insideSandbox = "CERTLOOP_TEST_SANDBOX"
	guideResolver = "127.0.0.1:53"
)

// sandbox has only a loopback interface, and keeps changes to /etc and /var to itself, so that the guides' own paths
// and ports can be used. Its processes end with it. It is set up as the packages would leave a machine.
const sandbox = `
ip link set lo up
mount -t proc proc /proc
mount -t tmpfs tmpfs /run
mkdir /run/bin
cp "$1/certloop" "$1/certloop-server" /run/bin
for dir in etc var; do
  mkdir -p /run/overlay/$dir/upper /run/overlay/$dir/work
  mount -t overlay overlay -o lowerdir=/$dir,upperdir=/run/overlay/$dir/upper,workdir=/run/overlay/$dir/work /$dir
done
rm -rf /etc/resolv.conf /etc/letsencrypt /etc/*/certloop
echo nameserver 127.0.0.1 > /etc/resolv.conf
mkdir -p /var/lib/certloop /var/backups
DPKG_MAINTSCRIPT_PACKAGE=certloop-server sh ../packaging/files/postinst configure
export PATH=/run/bin:/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/tmp
shift
"$@"
`

// systemctl stands in for systemd. It runs certloop's services as the users that their units name, and only notes
// the reloads of other servers. Each machine has its own /run/machine.
const systemctl = `#!/bin/sh -e
echo "$*" >> /run/systemctl.log
for unit; do :; done
log=/run/machine/$unit.log pid=/run/machine/$unit.pid
await() {
  until [ "$(grep -c "$1" $log)" -gt "$2" ]; do
    kill -0 "$(cat $pid)" || { cat $log; exit 1; }
    sleep 0.02
  done
}
case "$*" in
"enable --now certloop"* | "start certloop"*)
  user=
  [ $unit = certloop ] || user="setpriv --reuid $unit --regid $unit --clear-groups --inh-caps +net_bind_service --ambient-caps +net_bind_service"
  : > $log
  $user $unit run >> $log 2>&1 &
  echo $! > $pid
  await msg=running 0 ;;
"stop certloop"*)
  kill "$(cat $pid)"
  while kill -0 "$(cat $pid)" 2>/dev/null; do sleep 0.02; done ;;
"reload certloop")
  seen=$(grep -c "reloaded the configuration" $log || true)
  kill -HUP "$(cat $pid)"
  await "reloaded the configuration" $seen ;;
try-* | "enable certloop") ;;
*)
  echo "unexpected: systemctl $*" >&2
  exit 1 ;;
esac
`

// enterSandbox runs the calling test again, in a sandbox.
func enterSandbox(t *testing.T, programs []string) {
	t.Helper()
	for _, program := range append(programs, "ip", "setpriv", "useradd", "unbound") {
		h.Need(t, program)
	}
	cmd := h.Isolated(t, "npf", sandbox)
	cmd.Args = append(cmd.Args, filepath.Dir(binaries.Path(t, "certloop")), testpki.Must(os.Executable()), "-test.v", "-test.run=^"+strings.Replace(t.Name(), "/", "$/^", 1)+"$")
	cmd.Env = append(cmd.Environ(), insideSandbox+"=1")
	if p := h.StartCmd(t, cmd); p.Wait() != 0 || !strings.Contains(p.Output(), "--- PASS: "+t.Name()) {
		t.Fatalf("in the sandbox:\n%s", p.Output())
	}
}

// block is a fenced block of a guide. After its language, "on=a,b" names the machines that it is for, and
// "prints=NAME" makes its output the value of the placeholder NAME, or of A_NAME and B_NAME.
type block struct {
	language, text, prints string
	machines               []string
}

func readBlocks(markdown string) (blocks []block) {
	for _, m := range regexp.MustCompile("(?ms)^```(\\w*)(?: on=(\\S+))?(?: prints=(\\S+))?\n(.*?)^```$").FindAllStringSubmatch(markdown, -1) {
		blocks = append(blocks, block{language: m[1], machines: strings.Split(m[2], ","), prints: m[3], text: m[4]})
	}
	return blocks
}

// reader follows a guide. Machines share all but certloop's own folders; the guide's main one has no name.
type reader struct {
	*world
	blocks []block
	swaps  map[string]string
	said   string // by the last blocks
}

// newReader reads the guide at path in the sandbox. It leaves out the sections that only a booted machine can follow.
func newReader(t *testing.T, path string) *reader {
	t.Helper()
	r := readerOf(t, withoutBootedSections(t, path))
	r.standInForSystemd()
	return r
}

// readerOf starts the lab that a reader of markdown needs.
func readerOf(t *testing.T, markdown string) *reader {
	t.Helper()
	// The machine has only loopback, so certloop may ask the system's resolver, and name servers at their usual port.
	h.Check(t, os.Unsetenv("CERTLOOP_RESOLV_CONF"))
	w := newWorldWith(t, lab.Options{
		NameServer: "127.0.0.54:53",
		Pebble:     lab.PebbleOptions{OCSP: true, CommonName: true, Resolver: guideResolver, HTTPPort: 80},
	})
	r := &reader{world: w, blocks: readBlocks(markdown)}
	h.Equal(t, "fences", strings.Count(markdown, "```"), 2*len(r.blocks))
	r.swaps = map[string]string{
		"https://ca.example.net/directory": r.DirectoryURL, "https://tokens.example.net": r.TokenURL, "CODE": r.Code,
		"example.net": "certloop.test", "example.org": "example.test", "192.0.2.": "127.0.2.", "198.51.100.": "127.0.100.", "203.0.113.": "127.0.113.",
		"certloop-server doctor": "certloop-server doctor --resolver " + guideResolver,
	}
	return r
}

func (r *reader) standInForSystemd() {
	t := r.t
	h.Write(t, "/run/roots.pem", append(h.Read(t, r.TrustFile), h.Read(t, r.RootFile)...))
	h.Check(t, os.Chmod(h.Write(t, "/run/bin/systemctl", systemctl), 0o755))
	t.Cleanup(func() {
		for _, log := range testpki.Must(filepath.Glob("/run/machines/*/run/machine/*.log")) {
			if text := string(h.Read(t, log)); t.Failed() || strings.Contains(text, "DATA RACE") {
				t.Errorf("%s:\n%s", log, text)
			}
		}
	})
}

// file returns where the test finds one of a machine's own files.
func (r *reader) file(machine, path string) string {
	root := "/run/machines/@" + machine
	if !exists(root) {
		h.Start(r.t, "sh", "-ec", `mkdir -p $0/etc/certloop $0/var/lib/certloop $0/run/machine /run/machine
			install -d -m 700 -o certloop-server -g certloop-server $0/var/lib/certloop-server`, root).Expect(0)
	}
	return root + path
}

func (r *reader) shell(machine, script string) *h.Process {
	r.t.Helper()
	const enter = `for dir in /etc/certloop /var/lib/certloop /var/lib/certloop-server /run/machine; do mount --bind $0$dir $dir; done; exec sh -ec "$1"`
	return h.StartIn(r.t, "/", "env", "SSL_CERT_FILE=/run/roots.pem", "unshare", "-m", "sh", "-ec", enter, r.file(machine, ""), script)
}

// swap puts the lab's hosts and values in place of the guide's, the longest first.
func (r *reader) swap(text string) string {
	var pairs []string
	for _, old := range slices.SortedFunc(maps.Keys(r.swaps), func(a, b string) int { return len(b) - len(a) }) {
		pairs = append(pairs, old, r.swaps[old])
	}
	return strings.NewReplacer(pairs...).Replace(text)
}

func (r *reader) next() block {
	r.t.Helper()
	if len(r.blocks) == 0 {
		r.t.Fatal("the guide ends before its scenario")
	}
	b := r.blocks[0]
	r.blocks = r.blocks[1:]
	return b
}

// through follows the blocks up to the sh block that holds last, and returns their output, which must hold the parts.
func (r *reader) through(last string, parts ...string) string {
	r.t.Helper()
	for r.said = ""; ; {
		b := r.next()
		for n, machine := range b.machines {
			// Of two machines that share a block, the second listens on the next address.
			r.follow(b, machine, regexp.MustCompile(`(listen = "[\d.]+)\.1:`).ReplaceAllString(r.swap(b.text), fmt.Sprintf("$1.%d:", n+1)))
		}
		if b.language == "sh" && strings.Contains(b.text, last) {
			h.Contains(r.t, r.said, parts...)
			return r.said
		}
	}
}

// follow runs a sh block, or saves a toml block as its first line says.
func (r *reader) follow(b block, machine, text string) {
	r.t.Helper()
	switch m := regexp.MustCompile(`^# (add to )?(/etc/certloop/\S+)\n`).FindStringSubmatch(text); {
	case b.language == "sh":
		p := r.shell(machine, text).Expect(0)
		r.said += p.Output()
		if name := b.prints; name != "" {
			if len(b.machines) > 1 {
				name = strings.ToUpper(machine) + "_" + name
			}
			r.swaps[name] = strings.TrimSpace(p.Stdout.String())
		}
	case b.language != "toml" || m == nil:
		r.t.Fatalf("expected sh, or toml that starts with its path:\n%s", text)
	case m[1] != "":
		h.Write(r.t, r.file(machine, m[2]), append(h.Read(r.t, r.file(machine, m[2])), text...))
	default:
		h.Write(r.t, r.file(machine, m[2]), text)
	}
}

// lines returns the next block, which is for another program's configuration.
func (r *reader) lines(language string) string {
	r.t.Helper()
	b := r.next()
	h.Equal(r.t, "the next block's language", b.language, language)
	return r.swap(b.text)
}

// startResolver serves the CNAMEs that a command has printed.
func (r *reader) startResolver(printed string) {
	r.t.Helper()
	h.Unbound(r.t, guideResolver, map[string][]string{lab.Zone: {r.DNSAddr}}, strings.Join(printedCNAMEs(printed), "\n"))
}

func printedCNAMEs(printed string) []string {
	return regexp.MustCompile(`_acme-challenge\S+ CNAME \S+`).FindAllString(printed, -1)
}

func (r *reader) leaf(machine, name string) *x509.Certificate {
	return testpki.Must(pki.Load(r.file(machine, "/var/lib/certloop/live/"+name+"/cert.pem"), pki.ReadCertificates))[0]
}

package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// container is an unpacked image, and what its configuration says of how to run it.
type container struct {
	t       *testing.T
	root    string
	Process struct {
		Args, Env []string
		User      struct{ UID, GID int }
	}
}

// unpack builds an image, has skopeo read it in both of its forms, and has umoci unpack it.
func unpack(t *testing.T, b *build, i image, roots []byte) *container {
	host := hostTarget()
	host.debian = runtime.GOARCH
	h.Check(t, b.packImage(i, host, "1.2.3~rc.1", roots))
	archive := filepath.Join(b.out, fmt.Sprintf("%s_1.2.3-rc.1_%s.oci.tar", i.program, runtime.GOARCH))
	first := h.Read(t, archive)
	h.Check(t, b.packImage(i, host, "1.2.3~rc.1", roots))
	h.Equal(t, "a second build is the same", string(h.Read(t, archive)) == string(first), true)

	dir, reference := t.TempDir(), ":localhost/"+i.program+":1.2.3-rc.1"
	h.StartIn(t, dir, "skopeo", "inspect", "docker-archive:"+archive+reference).Expect(0, runtime.GOARCH)
	h.StartIn(t, dir, "skopeo", "--insecure-policy", "copy", "oci-archive:"+archive+reference, "oci:layout:copy").Expect(0)
	h.StartIn(t, dir, "umoci", "unpack", "--image", "layout:copy", "bundle").Expect(0)
	c := &container{t: t, root: filepath.Join(dir, "bundle", "rootfs")}
	h.Check(t, json.Unmarshal(h.Read(t, filepath.Join(dir, "bundle", "config.json")), c))
	return c
}

// start runs the entry point as an engine would: as PID 1 and the image's user, in its files, which are read-only
// but for volume. Without args, it gets the image's own.
func (c *container) start(volume string, args ...string) *h.Process {
	const script = `root=$1 volume=$2; shift 2
		mkdir -p "$root/proc" "$root/dev"; touch "$root/dev/null"
		mount --bind "$root" "$root"; mount --bind "$root/$volume" "$root/$volume"; mount -o remount,bind,ro "$root"
		mount --bind /dev/null "$root/dev/null"
		exec "$@"`
	p := c.Process
	if len(args) == 0 {
		args = p.Args[1:]
	}
	command := append([]string{c.root, volume, "env", "-i"}, p.Env...)
	command = append(command, h.Need(c.t, "unshare"), "--pid", "--fork", "--kill-child", "--mount-proc", "--root", c.root,
		"--setuid", fmt.Sprint(p.User.UID), "--setgid", fmt.Sprint(p.User.GID), p.Args[0])
	return h.StartCmd(c.t, h.Isolated(c.t, "", script, append(command, args...)...))
}

// stop sends SIGTERM to PID 1 as an engine does, and expects a clean exit.
func stop(t *testing.T, p *h.Process) {
	h.Check(t, syscall.Kill(h.Children(t, p.Cmd.Process.Pid)[0], syscall.SIGTERM))
	p.Expect(0)
}

func TestImagesRunFromTheirOwnFiles(t *testing.T) {
	h.NeedRoot(t)
	h.Need(t, "skopeo")
	h.Need(t, "umoci")
	b := &build{source: testpki.Must(filepath.Abs("../../../..")), out: t.TempDir(), log: io.Discard}
	h.Check(t, b.compile(t.Context(), hostTarget(), filepath.Join(b.out, "host")))

	api, dns := h.Address(t), h.Address(t)
	server := unpack(t, b, images()[1], nil)
	h.Write(t, filepath.Join(server.root, "etc/certloop/server.toml"), fmt.Sprintf(
		"zone = %q\ndatabase = \"/var/lib/certloop-server/server.db\"\n[api]\nlisten = %q\n[dns]\nlisten = %q\nnameservers = [\"ns.test\"]\n", lab.Zone, api, dns))
	code := strings.TrimSpace(server.start(images()[1].stateDir, "enroll-code").Expect(0).Stdout.String())
	service := server.start(images()[1].stateDir).AwaitOutput("msg=running")

	l, err := lab.Start(t.Context(), lab.Options{Dir: t.TempDir(), TokenService: "http://" + api, Code: code, Pebble: lab.PebbleOptions{Resolver: dns}})
	h.Check(t, err)
	defer l.Close()
	// The configuration names no roots, so the CA is trusted by the image's.
	b.rootsFile = l.TrustFile
	device := unpack(t, b, images()[0], testpki.Must(b.roots(t.Context())))
	config := regexp.MustCompile(`(?m)^trust = .*`).ReplaceAllString(l.ResolverConfig()+l.DeviceConfig(), "")
	h.Write(t, filepath.Join(device.root, "etc/certloop/certloop.toml"), strings.Replace(config, `"state"`, `"/var/lib/certloop"`, 1)+`
		[[certificate]]
		name = "web"
		domains = ["{installation}"]
		output = [{ content = "combined", path = "/var/lib/certloop/out/web.pem", owner = "nobody" }]`)
	daemon := device.start(images()[0].stateDir).AwaitOutput("deployed")

	// A reader that has the folder sees the renewal.
	out := filepath.Join(device.root, "var/lib/certloop/out/web.pem")
	before := string(h.Read(t, out))
	device.start(images()[0].stateDir, "renew", "web").Expect(0)
	h.Equal(t, "the output is as before", string(h.Read(t, out)) == before, false)
	h.StartIn(t, l.Dir, "openssl", "verify", "-CAfile", l.RootFile, "-untrusted", out, out).Expect(0)
	h.Equal(t, "its owner", testpki.Must(os.Stat(out)).Sys().(*syscall.Stat_t).Uid, 65534)
	device.start(images()[0].stateDir, "status").Expect(0)
	device.start(images()[0].stateDir, "no-such-command").Expect(2)
	stop(t, daemon)
	stop(t, service)
}

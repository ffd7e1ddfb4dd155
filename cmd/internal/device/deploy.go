package device

import (
	"cmp"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/internal/web"
)

// readDeploy reads a [[certificate.deploy]]: a preset, or a target spelt out, or a preset with changes.
func (c *Config) readDeploy(t *config.Table, certificate string) (target deploy.Target) {
	preset, dir, access := config.Value(t, "preset", config.OneOf(deploy.Presets()...)), t.Path("dir"), readAccess(t)
	if preset != "" {
		var responder string
		if c.Responder != "" {
			responder = "http://" + web.Dialable(c.Responder) + "/"
		}
		target = deploy.Preset(preset, certificate, dir, responder)
	} else if t.Has("dir") || access != (deploy.Access{}) {
		t.Require("preset", "one of "+strings.Join(deploy.Presets(), ", ")+", for dir, owner, group and mode to apply to")
	}
	for n, o := range target.Outputs {
		target.Outputs[n].Access = deploy.Access{Owner: access.Owner, Group: cmp.Or(access.Group, o.Group), Mode: cmp.Or(access.Mode, o.Mode)}
		c.claim(t, "dir", o.Path)
	}
	if target.HAProxySocket = t.Path("socket"); t.Has("socket") {
		if target.Reload.Args = nil; preset != "haproxy" {
			t.Fail("socket", `expected only with preset = "haproxy"`)
		}
	}
	if target = c.readTarget(t, target); len(target.Outputs)+len(target.Reload.Args) == 0 && !t.Has("preset") {
		t.Fail("", "expected a preset, outputs or a reload command")
	}
	return target
}

// readTarget adds the keys that a certificate and a [[certificate.deploy]] have in common.
func (c *Config) readTarget(t *config.Table, target deploy.Target) deploy.Target {
	reload := t.Program("reload")
	if !t.Has("reload") {
		reload.Args = target.Reload.Args
	}
	target.Reload = reload
	target.ReloadFirst = t.Bool("reload_first")
	for _, section := range t.Tables("output") {
		o := c.readOutput(section)
		target.Outputs, target.ReloadOnStaple = append(target.Outputs, o), target.ReloadOnStaple || o.Content == deploy.Staple
	}
	if onStaple := t.Bool("reload_on_staple"); t.Has("reload_on_staple") {
		target.ReloadOnStaple = onStaple
	}
	target.Verify = deploy.Endpoint{
		Address: config.Value(t, "verify", config.HostPort), ServerName: config.Value(t, "verify_name", config.Host),
		StartTLS: config.Value(t, "starttls", config.OneOf("smtp", "imap")),
	}
	target.VerifyTimeout = t.Duration("verify_timeout", time.Second, 10*time.Minute)
	target.VerifyAfterSetup = config.Value(t, "first_verify", config.OneOf("fail", "warn")) == "warn"
	if t.Has("starttls") || t.Has("verify_name") || t.Has("first_verify") {
		t.Require("verify", `verify = "127.0.0.1:25"`)
	}
	return target
}

func (c *Config) readOutput(t *config.Table) deploy.Output {
	var contents []string
	for _, content := range []deploy.Content{deploy.Key, deploy.Leaf, deploy.Chain, deploy.FullChain, deploy.Combined, deploy.ChainMembers, deploy.Staple, deploy.PKCS12} {
		contents = append(contents, string(content))
	}
	t.Require("content", "one of "+strings.Join(contents, ", "))
	t.Require("path", "where to write it")
	o := deploy.Output{Content: deploy.Content(config.Value(t, "content", config.OneOf(contents...))), Path: t.Path("path"), Access: readAccess(t)}
	if o.Content == deploy.PKCS12 {
		o.Password, o.Legacy = config.Secret(t, "password", config.Text), t.Bool("legacy")
	}
	if o.Path != "" && o.Content != "" && (o.Content == deploy.ChainMembers) != strings.Contains(o.Path, deploy.Member) {
		t.Fail("path", "expected %s in the path of %s, and in no other", deploy.Member, deploy.ChainMembers)
	}
	c.claim(t, "path", o.Path)
	return o
}

func readAccess(t *config.Table) deploy.Access {
	return deploy.Access{
		Owner: config.Value(t, "owner", config.Text), Group: config.Value(t, "group", config.Text),
		Mode: config.Value(t, "mode", func(s string) (fs.FileMode, error) {
			mode, err := strconv.ParseUint(strings.TrimPrefix(strings.TrimSpace(s), "0o"), 8, 9)
			if err != nil || mode&0o400 == 0 {
				return 0, fmt.Errorf(`%q: expected an octal mode that the owner can read, such as "0640"`, s)
			}
			return fs.FileMode(mode), nil
		}),
	}
}

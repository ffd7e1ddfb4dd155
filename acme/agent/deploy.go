package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const outputCheck = 5 * time.Second

func material(g *state.Generation, staple []byte) deploy.Material {
	return deploy.Material{Key: g.Key, Chain: g.Chain, Staple: staple}
}

// deploy brings every target up to date. Unless it is to insist, it spares those that it is backing off from.
func (k *keeper) deploy(ctx context.Context, insist bool) (errs error) {
	if len(k.Deploy) == 0 {
		return nil
	}
	told, err := k.files.Deployment()
	if err != nil || k.live == nil {
		clear(k.retries) // or their times, once past, would keep waking the keeper
		return err
	}
	for _, t := range k.Deploy {
		r := cmp.Or(k.retries[t.Name], new(retry))
		if k.retries[t.Name] = r; insist || !r.waiting(k.agent.now()) {
			if r.note(k.deployTo(ctx, t, told), k.agent.now()); r.err != nil && !insist && ctx.Err() == nil {
				k.log.Error("could not deploy; will try again", "at", r.at.Round(time.Second), "error", r.err)
			}
		}
		errs = errors.Join(errs, r.err)
	}
	return errs
}

func (k *keeper) deployTo(ctx context.Context, t Target, told state.Deployment) error {
	save := func(d state.Delivery) error {
		if told.Targets[t.Name] == d {
			return nil
		}
		told.Targets[t.Name] = d
		return k.files.SaveDeployment(told)
	}
	work, err := t.Plan(material(k.live, k.watched.staple()), told.Targets[t.Name])
	if err == nil && !work.Pending() {
		return save(work.Done)
	}
	// A state directory that cannot be written must not keep a certificate from its server.
	unfinished := work.Unfinished()
	unfinished.Error = told.Targets[t.Name].Error
	unsaved := save(unfinished)
	if err == nil {
		err = work.Do(ctx, k.environment())
	}
	if err != nil {
		if t.Name != "" {
			err = fmt.Errorf("%s: %w", t.Name, err)
		}
		unfinished.Error = err.Error()
		return errors.Join(err, save(unfinished))
	}
	k.log.Info("deployed", "to", cmp.Or(t.Name, "its outputs"), "files", len(work.Files), "reloaded", work.Reload && len(t.Reload.Args) > 0)
	return cmp.Or(unsaved, save(work.Done))
}

// environment also has certbot's variables, so that its hooks work unchanged.
func (k *keeper) environment() []string {
	leaf, live := k.live.Leaf(), k.files.LivePath()
	domains := strings.Join(leaf.DNSNames, " ")
	return []string{
		"CERTLOOP_NAME=" + k.Name, "CERTLOOP_LIVE=" + live, "CERTLOOP_DOMAINS=" + domains, "CERTLOOP_SERIAL=" + pki.Serial(leaf),
		"CERTLOOP_NOT_AFTER=" + text.Time(leaf.NotAfter), "RENEWED_LINEAGE=" + live, "RENEWED_DOMAINS=" + domains,
	}
}

// watchOutputs wakes a keeper when one of its outputs looks different, which costs a system call a file.
func (a *Agent) watchOutputs(ctx context.Context) {
	looks := map[*keeper]string{}
	for _, k := range a.keepers {
		if slices.ContainsFunc(k.Deploy, func(t Target) bool { return len(t.Outputs) > 0 }) {
			looks[k] = ""
		}
	}
	for len(looks) > 0 && wait.For(ctx, outputCheck) == nil {
		for k, last := range looks {
			if looks[k] = k.outputsLook(); looks[k] != last {
				k.poke()
			}
		}
	}
}

func (k *keeper) outputsLook() string {
	var look []byte
	for _, t := range k.Deploy {
		for _, o := range t.Outputs {
			if info, err := os.Lstat(strings.ReplaceAll(o.Path, deploy.Member, "1")); err == nil {
				uid, gid := durable.OwnerOf(info, nil)
				look = fmt.Appendln(look, info.ModTime().UnixNano(), info.Size(), info.Mode(), uid, gid)
			}
		}
	}
	return string(look)
}

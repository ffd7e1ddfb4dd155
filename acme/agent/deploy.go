package agent

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const outputCheckInterval = 5 * time.Second

// deployer gives one certificate to the servers that present it.
type deployer struct {
	name    string
	targets []Target
	files   *state.Certificate
	log     *slog.Logger
	now     func() time.Time

	serial   string            // of the certificate that the retries are about
	retries  map[string]*retry // of deploying, by the target's name
	nextLook time.Time         // at what the servers present; zero if there is none to look at
}

// deployAll brings every target up to date.
func (d *deployer) deployAll(ctx context.Context, m *deploy.Material) error {
	return d.deploy(ctx, m, true)
}

// deployDue is deployAll for a loop: it spares the targets that it is backing off from, and logs new failures.
func (d *deployer) deployDue(ctx context.Context, m *deploy.Material) error {
	return d.deploy(ctx, m, false)
}

func (d *deployer) deploy(ctx context.Context, m *deploy.Material, force bool) error {
	if len(d.targets) == 0 {
		return nil
	}
	stored, err := d.files.Deployment()
	if err != nil || m == nil {
		d.serial, d.retries = "", nil // or the retries' times, once past, would keep waking the keeper
		return err
	}
	if serial := pki.Serial(m.Chain[0]); serial != d.serial {
		d.serial, d.retries = serial, map[string]*retry{}
	}
	var errs []error
	for _, t := range d.targets {
		r := cmp.Or(d.retries[t.Name], new(retry))
		d.retries[t.Name] = r
		if force || !r.waiting(d.now()) {
			r.note(d.deployTo(ctx, t, *m, &stored), d.now())
			if r.err != nil && !force && ctx.Err() == nil {
				d.log.Error("could not deploy; will try again", "at", r.at.Round(time.Second), "error", r.err)
			}
		}
		errs = append(errs, r.err)
	}
	return errors.Join(errs...)
}

func (d *deployer) deployTo(ctx context.Context, t Target, m deploy.Material, stored *state.Deployment) error {
	last := stored.Targets[t.Name]
	if awaitsSetup(t, *stored) && !presentsPredecessor(ctx, t, last, m.Chain[0]) {
		t.Verify = deploy.Endpoint{} // lookAtServers reports on it, and no reload is repeated for it
	}
	work, err := t.Plan(m, last)
	if err == nil && !work.Pending() {
		return d.store(stored, t, work, work.Done)
	}

	// A state directory that cannot be written must not keep a certificate from its server.
	unfinished := work.Unfinished()
	unfinished.Error = last.Error
	unsaved := d.store(stored, t, work, unfinished)
	if err == nil {
		err = work.Do(ctx, d.environment(m.Chain[0]))
	}
	if err != nil {
		err = aboutTarget(t, err)
		unfinished.Error = err.Error()
		return errors.Join(err, d.store(stored, t, work, unfinished))
	}

	done, warning := work.Finished()
	if warning != "" {
		d.log.Warn(warning)
	}
	d.log.Info("deployed", "to", cmp.Or(t.Name, "its outputs"), "files", len(work.Files), "reloaded", work.Reload && len(t.Reload.Args) > 0)
	return cmp.Or(unsaved, d.store(stored, t, work, done))
}

// store saves what a target has been told and which of its files are on disk, if either has changed.
func (d *deployer) store(stored *state.Deployment, t Target, work deploy.Work, delivery state.Delivery) error {
	outputs := map[string]string{}
	maps.Copy(outputs, stored.Outputs)
	maps.Copy(outputs, work.Written())
	if stored.Targets[t.Name] == delivery && maps.Equal(outputs, stored.Outputs) {
		return nil
	}
	stored.Targets[t.Name], stored.Outputs = delivery, outputs
	return d.files.SaveDeployment(*stored)
}

// writeOutputs writes the files and tells no server. What fails here fails again in deploy, which reports it.
func (d *deployer) writeOutputs(m *deploy.Material) {
	stored, err := d.files.Deployment()
	if err != nil || m == nil {
		return
	}
	for _, t := range d.targets {
		work, _ := t.Plan(*m, stored.Targets[t.Name])
		for _, f := range work.Files {
			_ = f.Write()
		}
	}
}

// reloadFirst deploys to the targets that cannot wait for AfterValidation. What fails here is tried again in deploy.
func (d *deployer) reloadFirst(ctx context.Context, m *deploy.Material) {
	stored, err := d.files.Deployment()
	if err != nil || m == nil {
		return
	}
	for _, t := range d.targets {
		if t.ReloadFirst {
			t.Verify = deploy.Endpoint{} // its server may be down; lookAtServers reports on it
			_ = d.deployTo(ctx, t, *m, &stored)
		}
	}
}

// earlierWake returns the time of the next retry or look, if that is earlier than t.
func (d *deployer) earlierWake(t time.Time) time.Time {
	for _, r := range d.retries {
		t = r.earlierWake(t)
	}
	return wait.Earlier(t, cmp.Or(d.nextLook, t))
}

func aboutTarget(t Target, err error) error {
	if t.Name == "" {
		return err
	}
	return fmt.Errorf("%s: %w", t.Name, err)
}

// environment also has certbot's variables, so that its hooks work unchanged.
func (d *deployer) environment(leaf *x509.Certificate) []string {
	live, domains := d.files.LivePath(), strings.Join(pki.Names(leaf), " ")
	return []string{
		"CERTLOOP_NAME=" + d.name,
		"CERTLOOP_LIVE=" + live,
		"CERTLOOP_DOMAINS=" + domains,
		"CERTLOOP_SERIAL=" + pki.Serial(leaf),
		"CERTLOOP_NOT_AFTER=" + text.Time(leaf.NotAfter),
		"RENEWED_LINEAGE=" + live,
		"RENEWED_DOMAINS=" + domains,
	}
}

// outputsFingerprint changes when one of the outputs does.
func (d *deployer) outputsFingerprint() (fingerprint string) {
	for _, t := range d.targets {
		fingerprint += t.Fingerprint()
	}
	return fingerprint
}

// watchOutputs wakes a keeper when one of its outputs looks different, which costs a system call a file.
func (a *Agent) watchOutputs(ctx context.Context) {
	fingerprints := map[*keeper]string{}
	for _, k := range a.keepers {
		if slices.ContainsFunc(k.config.Deploy, func(t Target) bool { return len(t.Outputs) > 0 }) {
			fingerprints[k] = ""
		}
	}
	for len(fingerprints) > 0 && wait.For(ctx, outputCheckInterval) == nil {
		for k, last := range fingerprints {
			fingerprints[k] = k.deployer.outputsFingerprint()
			if fingerprints[k] != last {
				k.poke()
			}
		}
	}
}

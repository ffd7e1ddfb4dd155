package deploy

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/state"
)

// Target is one server that presents a certificate.
type Target struct {
	Name    string // unique within the certificate
	Outputs []Output
	Lines   string // for the server's own configuration
	Reload  hook.Command

	ReloadOnStaple bool   // the server reads a staple file, and only when it is reloaded
	HAProxySocket  string // its runtime API takes the place of Reload, which is then the fallback
	Verify         Endpoint
	VerifyTimeout  time.Duration // 0 means 15 seconds

	// VerifyAfterSetup means that a person has yet to tell the server about its files. Until the server has once
	// presented the certificate, the agent reports that it does not, but neither fails a run nor reloads again for it.
	VerifyAfterSetup bool
	// ReloadFirst has the agent run Reload before the certificate's AfterValidation command, rather than after it.
	// It is for a command that prepares files for a server which AfterValidation then starts.
	ReloadFirst bool
	// NeedsCommonName means that the server's clients refuse a certificate with an empty subject.
	NeedsCommonName bool
}

// Work is what a Target still needs.
type Work struct {
	target   Target
	material Material
	last     state.Delivery
	all      []File
	altered  []File // those that the last delivery left otherwise than they should be

	Files []File         // those to write or remove
	Done  state.Delivery // what to store if nothing is pending; else see Finished

	// Reload says that the server must be told. If StapleOnly, it has the certificate already.
	Reload, StapleOnly bool
}

// Pending reports whether there is anything to do.
func (w Work) Pending() bool { return w.Reload || len(w.Files) > 0 }

// Describe says what Do would do.
func (w Work) Describe() (steps []string) {
	for _, f := range w.Files {
		if f.Data == nil {
			steps = append(steps, "remove "+f.Path)
		} else {
			steps = append(steps, "write "+f.Path)
		}
	}
	if t := w.target; w.Reload && t.HAProxySocket != "" {
		steps = append(steps, "update HAProxy through "+t.HAProxySocket)
	} else if w.Reload && len(t.Reload.Args) > 0 {
		steps = append(steps, "run "+strings.Join(t.Reload.Args, " "))
	}
	return steps
}

// Plan compares the disk, and what the server was last told, with m.
func (t Target) Plan(m Material, last state.Delivery) (Work, error) {
	w := Work{target: t, material: m, Done: state.Delivery{Serial: pki.Serial(m.Chain[0])}}
	var all []File
	for _, o := range t.Outputs {
		files, err := o.files(m)
		if err != nil {
			return w, err
		}
		all = append(all, files...)
	}
	w.sortOut(all, last)
	if t.ReloadOnStaple && m.Staple != nil {
		w.Done.Staple = fmt.Sprintf("%.12x", sha256.Sum256(m.Staple))
	}
	w.StapleOnly = last.Serial == w.Done.Serial && !slices.ContainsFunc(w.Files, func(f File) bool { return !f.staple })
	w.Reload = !w.StapleOnly || last.Staple != w.Done.Staple || t.ReloadOnStaple && len(w.Files) > 0
	w.limitRepairs()
	w.renewAltered()
	// A file is removed only when none that is left names it.
	slices.SortStableFunc(w.Files, func(a, b File) int { return min(len(b.Data), 1) - min(len(a.Data), 1) })
	return w, nil
}

// Unfinished is what to store before Do, so that after a crash the server is still told.
func (w Work) Unfinished() state.Delivery {
	switch {
	case !w.Reload:
		return w.Done
	case w.StapleOnly:
		return state.Delivery{Serial: w.Done.Serial, Staple: "pending"}
	}
	return state.Delivery{}
}

// Do writes the files, tells the server, and looks at what it presents. env is for the reload command.
func (w Work) Do(ctx context.Context, env []string) error {
	if err := w.write(); err != nil {
		return err
	}
	if !w.Reload {
		return nil
	}
	changed := "certificate"
	if w.StapleOnly {
		changed = "staple"
	}
	if err := w.reload(ctx, append(env, "CERTLOOP_CHANGED="+changed)); err != nil {
		return fmt.Errorf("reload: %w", err)
	}
	if w.target.Verify.Address == "" || w.StapleOnly {
		return nil
	}
	return w.verify(ctx)
}

func (w Work) reload(ctx context.Context, env []string) (err error) {
	t := w.target
	if t.HAProxySocket != "" {
		if err = w.updateHAProxy(ctx); err == nil {
			return nil
		}
	}
	if len(t.Reload.Args) == 0 {
		return err
	}
	if failed := t.Reload.Run(ctx, env...); failed != nil {
		return errors.Join(err, failed)
	}
	return nil
}

package agent

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	defaultRehearsalInterval = 7 * day
	// A failed rehearsal is repeated after half the time that it has been failing, within these bounds.
	firstRehearsalRetry = 5 * time.Minute
	lastRehearsalRetry  = 6 * time.Hour

	maxUnattendedRehearsals = 4 // at a time
)

// Rehearsals configure the rehearsals of renewals.
type Rehearsals struct {
	// Unattended has Run and RunOnce rehearse by themselves: after a change of Certificate.Revision, and at intervals.
	// These rehearsals never run BeforeValidation or AfterValidation.
	Unattended bool
	Interval   time.Duration // 0 means a week
	// FailingAfter is how long unattended rehearsals must keep failing before that counts. 0 means Options.FailingAfter.
	FailingAfter time.Duration

	Probes acme.ProbeOptions // the agent sets AtIssuance

	// MoreChecks, if set, adds checks of the caller's own to each rehearsal.
	MoreChecks func(Certificate) []state.Check
}

// Rehearse does what a renewal of the certificate would, short of ordering, and stores the result for Status.
// With hooks it runs BeforeValidation and AfterValidation. A check that fails is not an error: look at each Result.
func (a *Agent) Rehearse(ctx context.Context, name string, hooks bool) (checks []state.Check, err error) {
	err = a.withKeeper(ctx, name, func(ctx context.Context, k *keeper) error {
		checks, err = k.rehearse(ctx, acme.Rehearsal{Hooks: hooks})
		if err != nil {
			return err
		}
		if _, err := k.rehearser.record(checks, true, 0); err != nil {
			checks = append(checks, state.Judge("storing the result", "the state directory can be written", "", "free some space, or mend its permissions", err))
		}
		k.announceRehearsal(ctx)
		return nil
	})
	return checks, err
}

// Trial orders a throw-away certificate like the named one from a CA such as a staging one. Nothing is stored.
func (a *Agent) Trial(ctx context.Context, name string, ca acme.CA, hooks bool) (checks []state.Check, err error) {
	err = a.withKeeper(ctx, name, func(ctx context.Context, k *keeper) error {
		req, err := k.request(ctx, true)
		if err == nil {
			checks, err = k.issuer.Trial(ctx, req, ca, hooks)
		}
		checks = append(checks, k.localChecks(ctx, false)...)
		return err
	})
	return checks, err
}

// Examine makes those checks of a rehearsal that change nothing outside. It waits for no order, and stores nothing.
func (a *Agent) Examine(ctx context.Context, name string) ([]state.Check, error) {
	k, err := a.configured(name)
	if err != nil {
		return nil, err
	}
	installation, err := a.dir.Installation()
	if err != nil || installation.Name == "" && k.config.NeedsService() {
		return k.localChecks(ctx, false), err
	}
	req := k.plainRequest(installation.Name)
	if len(k.config.BeforeValidation.Args) > 0 {
		req.BeforeValidation = func(context.Context) error { return errors.New("hooks do not run here") }
	}
	checks, err := k.issuer.Rehearse(ctx, req, acme.Rehearsal{LookOnly: true})
	return append(checks, k.localChecks(ctx, false)...), err
}

// Examine is Agent.Examine without an agent. It takes no lock.
func Examine(ctx context.Context, o Options, name string) ([]state.Check, error) {
	o.Logger, o.StapleSources = nil, StapleSources{}
	o.Certificates = slices.DeleteFunc(slices.Clone(o.Certificates), func(c Certificate) bool { return c.Name != name })
	a, err := open(o, true)
	if err != nil {
		return nil, err
	}
	defer a.Close()
	return a.Examine(ctx, name)
}

func (k *keeper) rehearse(ctx context.Context, how acme.Rehearsal) ([]state.Check, error) {
	k.watcher.follow()
	req, err := k.request(ctx, true)
	if err != nil {
		enrolment := state.Judge("enrolment", "the token service knows this device", "", "check the token service's URL and the network", err)
		return append([]state.Check{enrolment}, k.localChecks(ctx, false)...), context.Cause(ctx)
	}
	checks, err := k.issuer.Rehearse(ctx, req, how)
	return append(checks, k.localChecks(ctx, how.AfterIssuance)...), err
}

// localChecks are about what follows an issuance on this machine: the switch, the outputs and the commands.
// A real switch that has just succeeded says more than a trial of one, which costs a dozen writes.
func (k *keeper) localChecks(ctx context.Context, justSwitched bool) []state.Check {
	var cannotSwitch error
	if !justSwitched {
		cannotSwitch = k.files.CheckSwitch()
	}
	checks := []state.Check{state.Judge("state folder", "it can switch to a new certificate", "a new certificate can be stored and switched to",
		"choose a state_dir that this user can write, on a file system with symbolic links and file modes", cannotSwitch)}
	if c := k.config.BeforeValidation; len(c.Args) > 0 {
		checks = append(checks, checkCommand("before_validation", c))
	}
	if c := k.config.AfterValidation; len(c.Args) > 0 {
		checks = append(checks, checkCommand("after_validation", c))
	}
	for _, t := range k.config.Deploy {
		of := ""
		if t.Name != "" {
			of = " for " + t.Name
		}
		if len(t.Outputs) > 0 {
			checks = append(checks, state.Judge("outputs"+of, "each file can be written, with its owner and mode", "each file can be written", outputsFix(t), t.Check()))
		}
		if len(t.Reload.Args) > 0 {
			checks = append(checks, k.checkReload(ctx, "reload"+of, t))
		}
	}
	if more := k.rehearser.options.MoreChecks; more != nil {
		checks = append(checks, more(k.config)...)
	}
	return checks
}

func checkCommand(name string, c Command) state.Check {
	return state.Judge(name, "a program that can be run", c.Words()[0]+" can be run", "install the program, or correct the setting", c.Check())
}

// checkReload also asks whether the server would take the reload.
func (k *keeper) checkReload(ctx context.Context, name string, t Target) state.Check {
	check := checkCommand(name, t.Reload)
	if hasFailed(check) || t.CheckReload(ctx) == nil {
		return check
	}
	// Another certificate's hook may have stopped the server for a moment.
	release := k.issuer.HoldOffHooks(ctx)
	defer release()
	return state.Judge(name, "a server that takes the reload", check.Found, "", t.CheckReload(ctx))
}

func outputsFix(t Target) string {
	for _, o := range t.Outputs {
		switch err := (Target{Outputs: []Output{o}}).Check(); {
		case errors.Is(err, syscall.EROFS):
			return durable.ReadOnlyAdvice(filepath.Dir(o.Path))
		case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
			return "free some space for " + filepath.Dir(o.Path)
		}
	}
	return "correct the path, owner or group, install the server first, or run as root"
}

// rehearseIfDue makes an unattended rehearsal if it is time for one. It returns the time of the next, if that is before next.
func (k *keeper) rehearseIfDue(ctx context.Context, next time.Time) time.Time {
	r, live := k.rehearser, k.watcher.live
	// Without a certificate, the failure to get one says all that a rehearsal could.
	if !r.options.Unattended || live == nil || ctx.Err() != nil {
		return next
	}
	justIssued := k.issuedHere == k.watcher.serial()
	k.issuedHere = ""
	if at := r.dueAt(justIssued); at.After(k.now()) {
		return wait.Earlier(next, at)
	}
	if k.renewalIsUnderWay() || r.turns.Acquire(ctx, 1) != nil {
		return next
	}
	defer r.turns.Release(1)

	checks, err := k.rehearse(ctx, acme.Rehearsal{AfterIssuance: justIssued})
	if err != nil {
		return next
	}
	grace := min(cmp.Or(r.options.FailingAfter, k.failingAfter), live.Span()/20)
	record, err := r.record(checks, false, grace)
	if err != nil {
		k.log.Warn("could not store the rehearsal's result", "error", err)
	}
	if failures := describeFailures(record.Checks); failures != "" {
		k.log.Warn("the rehearsal has failed, so the next renewal may fail too", "error", failures, "again", record.Next.Round(time.Second))
	} else {
		k.log.Info("rehearsed the renewal", "result", resultOf(record))
	}
	return wait.Earlier(next, record.Next)
}

// renewalIsUnderWay reports whether the certificate is due. A probe could then push a real token aside.
func (k *keeper) renewalIsUnderWay() bool {
	installation := ""
	if k.tokens != nil {
		stored, _ := k.tokens.dir.Installation() // the request reports damage
		installation = stored.Name
	}
	plan, err := k.issuer.Plan(k.plainRequest(installation))
	return err != nil || !plan.RenewAt.After(k.now())
}

package acme

import (
	"context"
	"fmt"

	"github.com/certloop/certloop/state"
)

// beginValidation runs BeforeValidation, unless that has run already. It first saves that AfterValidation must follow,
// so that a server that the hook stops is started again even after a crash.
// A certificate without hooks waits here while another's hook has stopped the server that it needs.
func (t *tokenKeeper) beginValidation(ctx context.Context) error {
	if !t.req.hasHooks() && t.req.needsServer() && t.release == nil {
		t.release = t.downtime.holdOff(ctx)
	}
	if t.hooksBegun || !t.req.hasHooks() {
		return nil
	}
	// One certificate's AfterValidation must not start the server that another has just stopped.
	if err := t.hookTurn.Lock(ctx); err != nil {
		return err
	}
	t.hooksBegun = true
	if t.req.BeforeValidation != nil {
		t.release = t.downtime.begin(ctx)
	}
	t.progress.HookOwed = true
	if err := t.progress.save(); err != nil {
		return err
	}
	if t.req.BeforeValidation == nil {
		return nil
	}
	if err := t.req.BeforeValidation(ctx); err != nil {
		return fmt.Errorf("before_validation: %w", err)
	}
	return nil
}

// endValidation ends a run or a rehearsal. If beginValidation has started the hooks, it runs AfterValidation,
// also when ctx has ended.
func (t *tokenKeeper) endValidation(ctx context.Context) {
	t.witness.stop()
	if t.release != nil {
		defer t.release()
		t.release = nil
	}
	if !t.hooksBegun {
		return
	}
	t.hooksBegun = false
	defer t.hookTurn.Unlock()
	ctx = context.WithoutCancel(ctx)

	// A listener holds its port while it has tokens, and the server that is about to start may need that port.
	if !t.triedCleanup {
		if err := t.deleteAll(ctx); err != nil {
			t.log.Warn("could not delete the tokens; will try again", "step", int(stepDeleteTokens), "error", err)
		}
	}
	t.runAfterValidation(ctx)
}

// finishInterrupted runs an AfterValidation that a crash has left out, or that has failed.
func (t *tokenKeeper) finishInterrupted(ctx context.Context) {
	if !t.progress.HookOwed || t.hookTurn.Lock(ctx) != nil {
		return
	}
	defer t.hookTurn.Unlock()
	t.runAfterValidation(ctx)
}

// runAfterValidation stores the outcome, for hookProblem to report.
func (t *tokenKeeper) runAfterValidation(ctx context.Context) {
	var err error
	if t.req.AfterValidation != nil {
		err = t.req.AfterValidation(ctx)
	}
	t.progress.HookOwed, t.progress.HookError = false, ""
	if err != nil {
		t.progress.HookOwed, t.progress.HookError = true, err.Error()
	}
	if err := t.progress.save(); err != nil {
		t.log.Warn("could not record that after_validation has run", "error", err)
	}
}

// hookProblem is the failure of the latest AfterValidation, or nil.
func hookProblem(progress *state.Progress) error {
	if progress.HookError == "" {
		return nil
	}
	return fmt.Errorf("after_validation: %s\n  a server that before_validation has stopped may still be down; the command runs again until it succeeds", progress.HookError)
}

package publish

import (
	"context"
	"errors"
	"slices"

	"github.com/certloop/certloop/acme/hook"
)

// Command runs a program with three more arguments, as lego's exec provider does: "present" or "cleanup",
// the record's name with a final dot, and its value. A value can start with "-", so the environment has them too,
// as CERTLOOP_ACTION, CERTLOOP_RECORD and CERTLOOP_VALUE, beside CERTLOOP_DOMAIN.
type Command struct {
	Program hook.Command
}

// Add runs the program with "present".
func (p Command) Add(ctx context.Context, r Record) error { return p.run(ctx, "present", r) }

// Remove runs the program with "cleanup".
func (p Command) Remove(ctx context.Context, r Record) error { return p.run(ctx, "cleanup", r) }

func (p Command) run(ctx context.Context, action string, r Record) error {
	program := p.Program
	if len(program.Args) == 0 {
		return errors.New("the DNS command names no program")
	}
	program.Args = slices.Concat(program.Args, []string{action, r.Name + ".", r.Value})
	return program.Run(ctx, "CERTLOOP_ACTION="+action, "CERTLOOP_RECORD="+r.Name+".", "CERTLOOP_VALUE="+r.Value, "CERTLOOP_DOMAIN="+r.Domain)
}

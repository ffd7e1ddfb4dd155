package dane

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/internal/dnsclient"
)

// RFC2136 is a Writer that sends signed updates to a primary name server, such as Knot or BIND.
type RFC2136 struct {
	Server string // as "host:port"
	Zone   string // empty means whichever zone the server says that the name is in

	KeyName      string // of the TSIG key (RFC 8945)
	KeyAlgorithm string // "hmac-sha256" if empty
	KeySecret    []byte // decoded, not in base64
}

// Publish adds the record.
func (w RFC2136) Publish(ctx context.Context, r Record) error {
	return w.update(ctx, r.Name, asChange(r), nil)
}

// Retire deletes the record.
func (w RFC2136) Retire(ctx context.Context, r Record) error {
	return w.update(ctx, r.Name, nil, asChange(r))
}

// Check sends an empty update, which tests the server and the key.
func (w RFC2136) Check(ctx context.Context, name string) error { return w.update(ctx, name, nil, nil) }

func asChange(r Record) []dnsclient.Record {
	return []dnsclient.Record{{Name: r.Name, Type: "TLSA", Value: r.Digest, TTL: r.TTL}}
}

func (w RFC2136) update(ctx context.Context, name string, add, remove []dnsclient.Record) error {
	key := dnsclient.TSIG{Name: w.KeyName, Algorithm: w.KeyAlgorithm, Secret: w.KeySecret}
	return dnsclient.UpdateAt(ctx, w.Server, w.Zone, name, key, add, remove)
}

// Command is a Writer that runs a program with three more arguments: "publish" or "retire", the record's name with
// a final dot, and its data. The environment has them as CERTLOOP_ACTION, CERTLOOP_RECORD and CERTLOOP_VALUE,
// and the time to live, in seconds, as CERTLOOP_TTL.
type Command struct {
	Program hook.Command
}

// Publish runs the program with "publish".
func (w Command) Publish(ctx context.Context, r Record) error { return w.run(ctx, "publish", r) }

// Retire runs the program with "retire".
func (w Command) Retire(ctx context.Context, r Record) error { return w.run(ctx, "retire", r) }

// Check looks for the program.
func (w Command) Check(context.Context, string) error { return w.Program.Check() }

func (w Command) run(ctx context.Context, action string, r Record) error {
	program := w.Program
	if len(program.Args) == 0 {
		return errors.New("the DANE command names no program")
	}
	program.Args = slices.Concat(program.Args, []string{action, r.Name + ".", r.Data()})
	return program.Run(ctx,
		"CERTLOOP_ACTION="+action,
		"CERTLOOP_RECORD="+r.Name+".",
		"CERTLOOP_VALUE="+r.Data(),
		"CERTLOOP_TTL="+strconv.Itoa(int(r.TTL.Seconds())))
}

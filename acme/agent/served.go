package agent

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	// How often a server is looked at while it presents the certificate, and while it does not.
	servedInterval   = day
	unservedInterval = time.Minute

	lookTimeout = 3 * time.Second

	// Just after a reload, a server's old workers still take some connections. So a look that fails is repeated.
	handoverPatience = time.Second
	handoverPause    = 200 * time.Millisecond
)

// Served says whether a server has been seen presenting the live certificate.
type Served string

// The answers.
const (
	ServedYes        Served = "yes"
	ServedNo         Served = "no"
	ServedNotChecked Served = "not checked" // the target has no Verify, or nothing has looked yet
)

// awaitsSetup reports whether a person may still have to tell the server about its files.
func awaitsSetup(t Target, stored state.Deployment) bool {
	return t.VerifyAfterSetup && !stored.Looks[t.Name].EverServed
}

// presentsPredecessor reports whether a server presents the certificate that leaf replaces.
// It has then been set up since the last look, and is worth waiting for.
func presentsPredecessor(ctx context.Context, t Target, last state.Delivery, leaf *x509.Certificate) bool {
	if t.Verify.Address == "" || last.Serial == "" || last.Serial == pki.Serial(leaf) {
		return false
	}
	ctx, cancel := wait.Within(ctx, lookTimeout)
	defer cancel()
	seen, err := t.Verify.For(leaf).Probe(ctx, x509.UnknownPublicKeyAlgorithm)
	return err == nil && pki.Serial(seen.Chain[0]) == last.Serial
}

// unserved is the servers that do not present the certificate.
type unserved struct {
	failures      error
	awaitingSetup error // those that have never presented it, and need not yet
}

func (u unserved) all() error { return errors.Join(u.failures, u.awaitingSetup) }

// lookAtServers looks at each server that has the certificate and is due for a look, or at all of them, and stores what it sees.
func (d *deployer) lookAtServers(ctx context.Context, live *state.Generation, all bool) (found unserved) {
	d.nextLook = time.Time{}
	if live == nil || !slices.ContainsFunc(d.targets, func(t Target) bool { return t.Verify.Address != "" }) {
		return found
	}
	stored, err := d.files.Deployment()
	if err != nil {
		return found // deploy has reported it
	}
	serial, looks := pki.Serial(live.Leaf()), map[string]state.ServerLook{}
	for _, t := range d.targets {
		look := stored.Looks[t.Name]
		if t.Verify.Address != "" && stored.Targets[t.Name].Serial == serial {
			if all || !nextLook(look, t, serial, d.now()).After(d.now()) {
				look = d.lookAgain(ctx, t, live, look)
			}
			next := nextLook(look, t, serial, d.now())
			d.nextLook = wait.Earlier(next, cmp.Or(d.nextLook, next))
			found.add(t, look)
		}
		if !look.At.IsZero() {
			looks[t.Name] = look
		}
	}
	if ctx.Err() == nil && !maps.EqualFunc(looks, stored.Looks, sameLook) {
		stored.Looks = looks
		if err := d.files.SaveDeployment(stored); err != nil {
			d.log.Warn("could not record what the servers present", "error", err)
		}
	}
	return found
}

func (u *unserved) add(t Target, look state.ServerLook) {
	if look.Error == "" {
		return
	}
	err := aboutTarget(t, errors.New("not served: "+look.Error))
	if t.VerifyAfterSetup && !look.EverServed {
		u.awaitingSetup = errors.Join(u.awaitingSetup, err)
	} else {
		u.failures = errors.Join(u.failures, err)
	}
}

// sameLook spares the disk a write for each look at a server that is still not set up.
func sameLook(a, b state.ServerLook) bool {
	if a.Error != "" && b.Error != "" {
		a.At, a.Error = b.At, b.Error
	}
	return a == b
}

// nextLook is when to look at a server again.
func nextLook(last state.ServerLook, t Target, serial string, now time.Time) time.Time {
	switch {
	case last.Serial != serial || last.Address != t.Verify.Address || last.At.After(now):
		return now
	case last.Error != "":
		return last.At.Add(unservedInterval)
	}
	return last.At.Add(servedInterval)
}

// lookAgain makes a new look, and logs a change.
func (d *deployer) lookAgain(ctx context.Context, t Target, live *state.Generation, last state.ServerLook) state.ServerLook {
	look := lookAt(ctx, t, live, d.now())
	look.EverServed = look.EverServed || last.EverServed
	changed := look.Serial != last.Serial || (look.Error == "") != (last.Error == "")
	switch {
	case ctx.Err() != nil:
		return last
	case changed && look.Error != "":
		d.log.Warn("the certificate is written, but not served", "server", cmp.Or(t.Name, t.Verify.Address), "error", look.Error)
	case changed && last.Error != "":
		d.log.Info("the certificate is served", "server", cmp.Or(t.Name, t.Verify.Address))
	}
	return look
}

func lookAt(ctx context.Context, t Target, live *state.Generation, now time.Time) state.ServerLook {
	ctx, cancel := wait.Within(ctx, lookTimeout)
	defer cancel()
	look := state.ServerLook{At: now.UTC(), Address: t.Verify.Address, Serial: pki.Serial(live.Leaf()), EverServed: true}
	var err error
	for start := time.Now(); ; {
		look.Warning, err = t.Verify.Presents(ctx, live.Chain)
		if err == nil || time.Since(start) > handoverPatience || wait.For(ctx, handoverPause) != nil {
			break
		}
	}
	if err != nil {
		look.Error, look.EverServed = err.Error(), false
	}
	return look
}

// Package agent keeps a device's certificates issued, stapled, deployed and unrevoked.
// Each certificate has a loop of its own, so one that fails never delays another.
//
// A Go server embeds it with New, Run and TLSConfig. The certloop command is little more than that.
//
// Target, Output, Command and Bundle are aliases. Their fields are documented at [deploy.Target], [deploy.Output],
// [hook.Command] and [bundle.Bundle]. Package dnschallenge/publish has the values for Certificate.Publisher.
//
// To read the code, start at keeper.go, which is one certificate's loop.
package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/staple/revocation"
	"github.com/certloop/certloop/staple/watch"
	"github.com/certloop/certloop/state"
)

// Agent holds a state directory's lock. Its methods are safe for concurrent use.
type Agent struct {
	o        Options
	log      *slog.Logger
	readOnly bool

	dir        *state.Dir
	issuer     *acme.Issuer
	tokens     *tokenService // nil without one
	reporter   *reporter     // nil without reports
	staples    *staple.Cache
	crls       *crl.Cache
	storedCRLs *crl.Cache      // for Status, which must not wait for a download
	follower   *watch.Follower // staples the certificates of StapleSources
	keepers    []*keeper

	staplesChanged chan struct{}
	bundleTurns    map[string]bundleTurn // by path
	rehearsalTurns *semaphore.Weighted
	running        atomic.Bool // true while Run is running
}

// New locks the state directory, creating it if need be, and loads what is there. It makes no request.
// If another process has the lock, the error is state.ErrLocked.
func New(o Options) (*Agent, error) { return open(o, false) }

func open(o Options, readOnly bool) (_ *Agent, err error) {
	if err := o.check(); err != nil {
		return nil, err
	}
	a := &Agent{
		o:              o,
		log:            cmp.Or(o.Logger, slog.New(slog.DiscardHandler)),
		readOnly:       readOnly,
		staplesChanged: make(chan struct{}, 1),
		rehearsalTurns: semaphore.NewWeighted(maxUnattendedRehearsals),
	}
	if err := a.openState(); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = a.dir.Close()
		}
	}()
	probes := o.Rehearsals.Probes
	probes.AtIssuance = o.Rehearsals.Unattended
	a.issuer, err = acme.New(acme.Options{State: a.dir, CAs: o.CAs, Logger: a.log, Transport: o.CATransport, Now: o.Now, Probes: probes})
	if err != nil {
		return nil, err
	}
	if o.TokenService.URL != "" {
		a.tokens, err = newTokenService(o.TokenService, a.dir, a.log)
		if err != nil {
			return nil, err
		}
	}
	a.reporter = a.newReporter()
	a.openCaches()
	a.prepareBundles()
	for _, c := range o.Certificates {
		k, err := a.newKeeper(c)
		if err != nil {
			return nil, err
		}
		k.watcher.follow()
		a.keepers = append(a.keepers, k)
	}
	return a, nil
}

func (a *Agent) openState() (err error) {
	if a.readOnly {
		a.dir, err = state.Inspect(a.o.StateDir)
		return err
	}
	a.dir, err = state.Open(a.o.StateDir)
	// Staples can be served from memory. Certificates cannot be had without a place for their keys.
	if _, disk := errors.AsType[syscall.Errno](err); disk && len(a.o.Certificates) == 0 {
		a.log.Error("cannot write the state directory; going on without", "error", err)
		a.dir, err = state.Inspect(a.o.StateDir)
	}
	return err
}

func (a *Agent) openCaches() {
	crls := a.o.CRLs
	crls.Logger, crls.Now, crls.Offline = a.log, a.now, a.readOnly
	if crls.Store == nil {
		crls.Store = crl.FileStore{Dir: a.dir.Cache("crl"), MaxBytes: crls.MaxBytes}
	}
	crls.ExtraRoots = a.withCARoots(crls.ExtraRoots)
	a.crls = crl.New(crls)
	crls.Offline = true
	a.storedCRLs = crl.New(crls)

	staples := a.o.Staples
	staples.Dir, staples.ReadOnly, staples.Logger, staples.Now = a.dir.Cache("ocsp"), a.readOnly, a.log, a.now
	staples.CheckDelegate = revocation.DelegateCheck(a.crls)
	staples.ExtraRoots = a.withCARoots(staples.ExtraRoots)
	a.staples = staple.New(staples)
	a.follower = watch.New(watch.Options{
		Sources: a.o.StapleSources, Cache: a.staples, Upstreams: staples.Upstreams, ReadOnly: a.readOnly, Logger: a.log,
		OutputDir: a.dir.Staples(), IssuerDir: a.dir.Cache("issuers"), Skip: filepath.Dir(a.dir.Staples()),
		OnChange: func() { wait.Poke(a.staplesChanged) }, CRLs: a.crls, Now: a.now,
	})
}

func (a *Agent) now() time.Time { return a.issuer.Now() }

// Close releases the state directory. Other calls must have returned.
func (a *Agent) Close() error {
	for _, c := range a.o.Certificates {
		if a.readOnly {
			break // the publishers may be a running agent's too
		}
		for _, m := range c.AllMethods() {
			if closer, ok := m.Publisher.(io.Closer); ok {
				_ = closer.Close()
			}
		}
	}
	if a.tokens != nil {
		a.tokens.client.Close()
	}
	a.issuer.Close()
	a.follower.Close()
	a.staples.Close()
	a.crls.Close()
	return a.dir.Close()
}

// Staples is the staple cache, which is also a caching OCSP responder.
func (a *Agent) Staples() *staple.Cache { return a.staples }

// Run keeps the certificates, staples and bundles up to date until ctx ends. Failures are logged and retried.
func (a *Agent) Run(ctx context.Context) {
	a.running.Store(true)
	defer a.running.Store(false)
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() { a.staples.Run(ctx) })
	wg.Go(func() { a.crls.Run(ctx) })
	if s := a.o.StapleSources; len(s.Files)+len(s.Watch) > 0 || s.Issuers != "" {
		wg.Go(func() { a.follower.Run(ctx) })
		wg.Go(func() { a.followStaples(ctx) })
	}
	if a.tokens != nil {
		wg.Go(func() { a.tokens.keepAddresses(ctx) })
	}
	for _, b := range a.o.Bundles {
		wg.Go(func() { a.keepBundle(ctx, b) })
	}
	for _, k := range a.keepers {
		wg.Go(func() { k.run(ctx) })
	}
	wg.Go(func() { a.watchOutputs(ctx) })
	wg.Go(func() { a.reporter.run(ctx) })
}

// RunOnce does what is due. It cannot know when it will run next, so it also asks for fresh staples and CRLs.
// It returns nil only if every certificate is then valid and deployed, and every staple and bundle in place.
func (a *Agent) RunOnce(ctx context.Context) error {
	start := a.now()
	var tasks []func(context.Context) error
	for _, k := range a.keepers {
		tasks = append(tasks, func(ctx context.Context) error {
			return k.exclusively(ctx, func(ctx context.Context) error { return k.once(ctx, start) })
		})
	}
	for _, b := range a.o.Bundles {
		tasks = append(tasks, func(ctx context.Context) error {
			_, err := a.tendBundle(ctx, b, start, a.newNotifier())
			return err
		})
	}
	if a.tokens != nil {
		tasks = append(tasks, func(ctx context.Context) error { return a.tokens.sendAddresses(ctx, true) })
	}
	tasks = append(tasks, a.staplesOnce)
	errs := make([]error, len(tasks))
	var wg sync.WaitGroup
	for n, task := range tasks {
		wg.Go(func() { errs[n] = task(ctx) })
	}
	wg.Wait()
	a.reporter.reportNow(ctx, true)
	return errors.Join(errs...)
}

func aboutCertificate(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("certificate %q: %w", name, err)
}

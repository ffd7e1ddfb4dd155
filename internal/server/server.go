// Package server puts together the roles of certloop-server.
package server

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/dnschallenge/nameserver"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/kvpsend"
	"github.com/certloop/certloop/restapi"
	"github.com/certloop/certloop/state/db"
)

// Options say which roles to run.
type Options struct {
	Zone     string
	Database string
	API      *API
	DNS      *DNS
}

// API is the REST API's role.
type API struct {
	restapi.Options
	Listen string
}

// DNS is the name server's role.
type DNS struct {
	nameserver.Options
}

// Server is a set of roles whose addresses are bound.
type Server struct {
	APIAddr  net.Addr
	DNSAddrs []netip.AddrPort

	log     *slog.Logger
	store   *db.Store
	tasks   []func(context.Context) error
	closers []func()
}

// Start opens the database and binds the addresses. The caller must then call Run.
func Start(ctx context.Context, o Options, log *slog.Logger) (_ *Server, err error) {
	s := &Server{log: log}
	defer func() {
		if err != nil {
			s.close()
		}
	}()
	if s.store, err = db.Open(ctx, o.Database); err != nil {
		return nil, err
	}
	s.closers = append(s.closers, func() { _ = s.store.Close() })
	receiver := kvpsend.NewReceiver(o.Zone)
	dns := o.DNS.Options
	dns.Records, dns.Logger = receiver, log
	ns, err := nameserver.Listen(dns)
	if err != nil {
		return nil, err
	}
	s.closers, s.DNSAddrs = append(s.closers, ns.Close), ns.Addrs()
	s.background(ns.Serve)
	id := "local-" + rand.Text()
	s.closers = append(s.closers, func() { _ = s.store.DropLeasesOf(context.WithoutCancel(ctx), id) })
	sender, err := kvpsend.NewSender(kvpsend.SenderOptions{Zone: o.Zone, Source: s.store, Peers: []kvpsend.Peer{kvpsend.LocalPeer(id, receiver)}, Logger: log})
	if err != nil {
		return nil, err
	}
	s.background(sender.Run)
	api := o.API.Options
	api.Zone, api.Store, api.Syncer, api.Logger = o.Zone, s.store, sender, log
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", o.API.Listen)
	if err != nil {
		return nil, fmt.Errorf("API: %w", err)
	}
	s.closers, s.APIAddr = append(s.closers, func() { _ = l.Close() }), l.Addr()
	s.tasks = append(s.tasks, func(ctx context.Context) error { return web.Serve(ctx, l, restapi.New(api), log) })
	s.background(func(ctx context.Context) {
		for {
			if n, err := s.store.Sweep(ctx, time.Now()); err != nil && ctx.Err() == nil {
				log.Error("could not delete expired tokens", "error", err)
			} else if n > 0 {
				sender.Kick()
			}
			if wait.For(ctx, min(cmp.Or(api.TokenLifetime, time.Hour)/4, 30*time.Second)) != nil {
				return
			}
		}
	})
	log.Info("listening", "zone", o.Zone, "api", s.APIAddr, "dns", s.DNSAddrs)
	return s, nil
}

func (s *Server) background(task func(context.Context)) {
	s.tasks = append(s.tasks, func(ctx context.Context) error {
		task(ctx)
		return nil
	})
}

// Run serves until ctx ends or a listener fails.
func (s *Server) Run(ctx context.Context) error {
	defer s.close()
	g, ctx := errgroup.WithContext(ctx)
	for _, task := range s.tasks {
		g.Go(func() error { return task(ctx) })
	}
	return g.Wait()
}

func (s *Server) close() {
	for _, c := range slices.Backward(s.closers) {
		c()
	}
}

package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/gofrs/flock"

	"github.com/certloop/certloop/cmd/internal/metrics"
	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/kvpsend"
)

func (s *Server) startSender(context.Context) (err error) {
	if !s.options.Sends() {
		return nil
	}
	k := cmp.Or(s.options.Kvpsend, new(Kvpsend))
	o := kvpsend.SenderOptions{Zone: s.options.Zone, Source: s.store, Lease: k.Lease, Logger: s.log}
	if s.receiver != nil {
		o.Peers = append(o.Peers, kvpsend.LocalPeer(s.localID, s.receiver))
	}
	for _, r := range k.Receivers {
		if r.Fingerprint != s.localID {
			o.Peers = append(o.Peers, kvpsend.TLSPeer(r.Address, r.Fingerprint, k.Key))
		}
	}
	for _, m := range k.Mirrors {
		o.Mirrors = append(o.Mirrors, m)
	}
	if s.sender, err = kvpsend.NewSender(o); err != nil {
		return err
	}
	s.spawn(s.sender.Run)
	s.watchDatabase()
	s.metrics.OnScrape(func(m metrics.Sink) {
		for _, h := range s.sender.Health() {
			m.Flag("nameserver_up", "Whether a name server is up to date, as this sender sees it.", h.Err == nil, "nameserver", h.Name)
			m.Flag("nameserver_refuses", "Whether a name server refuses this sender's database.", h.Refuses, "nameserver", h.Name)
			m.Flag("nameserver_duplicated", "Whether two name servers are running with this one's key.", h.Duplicated, "nameserver", h.Name)
		}
	})
	if k.Listen == "" {
		return nil
	}
	if err := s.serveCalls(k.Listen); err != nil {
		return fmt.Errorf("kvpsend: listen at %s: %w", k.Listen, err)
	}
	return nil
}

func (s *Server) serveCalls(path string) error {
	lock := flock.New(path+".lock", flock.SetPermissions(0o600))
	if locked, err := lock.TryLock(); !locked {
		return cmp.Or(err, errors.New("another kvpsend is there"))
	}
	s.onStop(func() { _ = lock.Close() })
	l, err := conns.ListenUnix(path)
	if err != nil {
		return err
	}
	s.onStop(func() { _ = os.Remove(path) })
	s.spawn(func(ctx context.Context) { s.sender.ServeCalls(ctx, l) })
	s.log.Info("listening", "role", "kvpsend", "address", path)
	return os.Chmod(path, 0o660)
}

// Name is the primary server's address.
func (m Mirror) Name() string { return m.Server }

// Update sends the changes to the primary server.
func (m Mirror) Update(ctx context.Context, add, remove []kvpsend.Record) error {
	return dnsclient.Update(ctx, m.Server, m.Zone, m.Key, asDNS(add), asDNS(remove))
}

// Serves asks the listed servers or, without a list, the primary.
func (m Mirror) Serves(ctx context.Context, tokens []kvpsend.Record) error {
	servers := m.WaitFor
	if len(servers) == 0 {
		servers = []string{m.Server}
	}
	return dnsclient.Serves(ctx, dnsclient.Listed(servers), asDNS(tokens))
}

func asDNS(records []kvpsend.Record) []dnsclient.Record {
	converted := make([]dnsclient.Record, len(records))
	for n, r := range records {
		converted[n] = dnsclient.Record{Name: r.Name, Type: r.Type, Value: r.Value}
	}
	return converted
}

package server

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/certloop/certloop/cmd/internal/metrics"
	"github.com/certloop/certloop/dnschallenge/nameserver"
	"github.com/certloop/certloop/kvpsend"
)

func (s *Server) startDNS(ctx context.Context) error {
	o := s.options.DNS
	if o == nil {
		return nil
	}
	s.receiver = kvpsend.NewReceiver(s.options.Zone)
	s.receiver.SetLogger(s.log)
	if err := s.keepOnDisk(o); err != nil {
		return err
	}
	options := o.Options
	options.Records, options.Logger = s.receiver, s.log
	ns, err := nameserver.Listen(options)
	if err != nil {
		return err
	}
	if o.Key != nil {
		s.localID = o.Key.Fingerprint()
	} else {
		// Nothing tells that the next process here is the same name server. Once this one has stopped
		// answering, it takes its lease away, so that the next does not have to wait it out.
		s.localID = "local-" + rand.Text()
		s.onStop(func() {
			ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
			defer cancel()
			_ = s.store.DropLeasesOf(ctx, s.localID)
		})
	}
	s.spawn(ns.Serve)
	s.DNSAddrs = ns.Addrs()
	s.log.Info("listening", "role", "dns", "address", s.DNSAddrs, "zone", s.options.Zone)
	s.metrics.OnScrape(func(m metrics.Sink) {
		replies, limited := ns.Counts()
		for rcode, n := range replies {
			m.Counter("dns_responses_total", "DNS responses, by response code.", n, "rcode", rcode)
		}
		m.Counter("dns_rate_limited_total", "Queries over the rate limit.", limited)
		records, freshness := s.receiver.Status()
		m.Gauge("dns_records", "Tokens and addresses that the name server holds.", float64(records))
		m.Flag("dns_leased", "Whether the name server holds a lease, and so answers for tokens.", freshness == kvpsend.Current)
		counts := s.receiver.Counts()
		m.Counter("dns_sender_refusals_total", "Messages refused because their sender has another database.", counts.Refusals)
		m.Counter("dns_rewinds_total", "Times that the database had lost what the name server had.", counts.Rewinds)
		m.Counter("dns_repairs_total", "Audits that found the name server's records unlike the database's.", counts.Repairs)
	})
	if o.SyncListen == "" {
		return nil
	}
	l, err := s.listen(ctx, "sync", o.SyncListen)
	if err == nil {
		s.spawn(func(ctx context.Context) { s.receiver.ServeTLS(ctx, l, o.Key, o.Senders, s.log) })
	}
	return err
}

// keepOnDisk loads the saved records, and saves them from now on. A name server can do without, so a folder
// that cannot be used stops it only if the operator has named that folder.
func (s *Server) keepOnDisk(o *DNS) error {
	disk, err := kvpsend.OpenDisk(o.StateDir, s.receiver)
	switch {
	case err == nil:
		s.spawn(disk.Run)
	case o.StateDirIsSet:
		return fmt.Errorf("dns.state_dir: %w", err)
	default:
		s.log.Warn("the name server keeps nothing on disk, so it has no addresses after a restart until a sender is up; set dns.state_dir", "error", err)
	}
	s.metrics.OnScrape(func(m metrics.Sink) {
		m.Flag("dns_saving", "Whether the name server's records are being saved to disk.", disk != nil && !disk.Failing())
	})
	return nil
}

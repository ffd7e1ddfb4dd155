package server

import (
	"context"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/certloop/certloop/cmd/internal/metrics"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/restapi/fleet"
	"github.com/certloop/certloop/state/db"
	"github.com/certloop/certloop/state/model"
)

// Fleet returns the installations in store, as these options see them. Changes are logged to log.
func (o *Options) Fleet(store *db.Store, log *slog.Logger) *fleet.Fleet {
	options := fleet.Options{Store: store, Zone: o.Zone, Reserved: o.reservedNames(), Logger: log}
	if o.API != nil {
		options.Budget = o.API.Budget
	}
	return fleet.New(options)
}

// reservedNames returns the names that this configuration uses itself, or keeps for name servers that run elsewhere.
func (o *Options) reservedNames() (names []string) {
	if o.API != nil {
		names = slices.Clone(o.API.ReservedNames)
		if o.API.ACME != nil {
			names = append(names, o.API.ACME.Domains...)
		}
	}
	if o.DNS != nil {
		names = append(names, o.DNS.Zone.Nameservers...)
		for _, record := range o.DNS.Zone.Records {
			names = append(names, namesIn(record)...)
		}
	}
	return names
}

// namesIn returns the full names in a record: its owner's, and any that it leads to.
func namesIn(record string) (names []string) {
	for field := range strings.FieldsSeq(strings.ToLower(record)) {
		if name, full := strings.CutSuffix(field, "."); full {
			names = append(names, name)
		}
	}
	return names
}

// startFleet keeps the fleet's counts current, and makes metrics of them.
func (s *Server) startFleet(context.Context) error {
	if s.options.API == nil {
		return nil
	}
	s.spawn(s.tendFleet)
	installations := s.options.Fleet(s.store, s.log)
	s.metrics.OnScrape(func(m metrics.Sink) {
		ctx, cancel := context.WithTimeout(context.Background(), healthTimeout)
		defer cancel()
		// The metric database_up tells of a failure.
		if sum, err := installations.Summary(ctx); err == nil {
			reportFleet(m, sum)
		}
	})
	return nil
}

func (s *Server) tendFleet(ctx context.Context) {
	const usualPause = 2 * time.Second
	failing := false
	for pause := time.Duration(0); wait.For(ctx, pause) == nil; {
		start := time.Now()
		more, err := s.store.Fleet().Tend(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			s.log.Warn("could not bring the fleet's counts up to date", "error", err)
		}
		failing, pause = err != nil, usualPause
		// A backlog gets half of the time.
		if more {
			pause = min(time.Since(start), usualPause)
		}
	}
}

func reportFleet(m metrics.Sink, sum model.Summary) {
	for state, n := range sum.States {
		m.Gauge("fleet_installations", "Installations, by state.", float64(n), "state", string(state))
	}
	for n, week := range sum.Weeks {
		m.Gauge("fleet_expiries", "Installations whose earliest certificate expires in a week; week 0 starts today.", float64(week.Expiries), "week", strconv.Itoa(n))
	}
	if sum.Budget == nil {
		return
	}
	if sum.Budget.Zone > 0 {
		m.Gauge("fleet_budget_limit", "First issuances that the zone may have in seven days.", float64(sum.Budget.Zone))
	}
	m.Gauge("fleet_budget_used", "First issuances in the last seven days.", float64(sum.Budget.Used))
	m.Gauge("fleet_budget_waiting", "Installations that have lately been told to wait for the budget.", float64(sum.Budget.Waiting))
}

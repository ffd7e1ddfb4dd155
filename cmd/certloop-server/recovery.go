package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/server"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state/db"
	"github.com/certloop/certloop/state/model"
)

const (
	refusalWait  = 10 * time.Second // for a sender that has only just started
	adoptTimeout = 2 * time.Minute
	adoptPoll    = 100 * time.Millisecond
)

func (a *app) adoptDatabaseCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "adopt-database",
		Short: "Make the name servers that refuse this database serve it",
		Long: "Make the name servers that refuse this database serve it, in place of the one that they serve now.\n" +
			"A sender must be running on this database. The name servers keep their live tokens, and drop every address that it lacks.",
		Args: cobra.NoArgs,
		RunE: a.withStore(adoptDatabase),
	}
}

func adoptDatabase(s session) error {
	refusals, err := awaitRefusals(s.Context(), s.store)
	if err != nil {
		return err
	}
	_, before, err := s.store.Leases(s.Context())
	if err != nil {
		return err
	}
	if err := s.store.Adopt(s.Context(), refusals); err != nil {
		return err
	}
	s.audit("told the name servers to serve this database", slog.Int("nameservers", len(refusals)))
	ctx, cancel := context.WithTimeout(s.Context(), adoptTimeout)
	defer cancel()
	for _, refusal := range refusals {
		if err := awaitAcknowledgement(ctx, s.store, refusal.Receiver, before); err != nil {
			return fmt.Errorf("%s does not serve this database yet: %w\n  see the sender's log, and run this again", refusal.Name, err)
		}
		fmt.Fprintf(s.OutOrStdout(), "%s serves this database now.\n", refusal.Name)
	}
	return nil
}

func awaitRefusals(ctx context.Context, store *db.Store) ([]model.Problem, error) {
	for start := time.Now(); time.Since(start) < refusalWait; {
		problems, err := store.Problems(ctx)
		if err != nil {
			return nil, err
		}
		refusals := slices.DeleteFunc(problems, func(p model.Problem) bool { return p.Kind != model.ProblemRefused })
		if len(refusals) > 0 {
			return refusals, nil
		}
		if err := wait.For(ctx, adoptPoll); err != nil {
			return nil, err
		}
	}
	return nil, errors.New("no name server refuses this database, so nothing was changed\n  if the service is not running on it yet, start it first")
}

// awaitAcknowledgement waits for a new lease whose note says that the name server has this database's records.
func awaitAcknowledgement(ctx context.Context, store *db.Store, receiver string, before []db.Lease) error {
	for {
		_, leases, err := store.Leases(ctx)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(leases, func(l db.Lease) bool { return l.Receiver == receiver && l.Holds > 0 && !slices.Contains(before, l) }) {
			return store.DropProblem(ctx, receiver, model.ProblemRefused)
		}
		if err := wait.For(ctx, adoptPoll); err != nil {
			return err
		}
	}
}

func (a *app) acknowledgeRewindCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "acknowledge-rewind",
		Short: "Say that what the database has lost has been dealt with",
		Long:  "Say that what the database has lost in a restore or a failover has been dealt with. doctor and the metrics then stop reporting it.",
		Args:  cobra.NoArgs,
		RunE: a.withStore(func(s session) error {
			rewinds, err := s.store.AcknowledgeRewinds(s.Context())
			if err != nil {
				return err
			}
			if len(rewinds) == 0 {
				fmt.Fprintln(s.OutOrStdout(), "There is no rewind to acknowledge.")
				return nil
			}
			for _, r := range rewinds {
				fmt.Fprintln(s.OutOrStdout(), server.DescribeRewind(r))
			}
			s.audit("acknowledged a rewind of the database")
			return nil
		}),
	}
}

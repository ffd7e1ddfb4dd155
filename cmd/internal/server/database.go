package server

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/certloop/certloop/cmd/internal/metrics"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/kvpsend"
)

const (
	healthTimeout = 2 * time.Second

	// Under load, each notification would start a round that the next publish starts anyway.
	kickPause = 50 * time.Millisecond
)

// watchDatabase wakes the sender when another process has changed something.
func (s *Server) watchDatabase() {
	changed := make(chan struct{}, 1)
	s.spawn(func(ctx context.Context) { s.store.Watch(ctx, func() { wait.Poke(changed) }) })
	s.spawn(func(ctx context.Context) {
		for wait.For(ctx, kickPause) == nil {
			select {
			case <-changed:
				s.sender.Kick()
			case <-ctx.Done():
			}
		}
	})
}

// reportDatabase is for every process that publishes or sends.
func (s *Server) reportDatabase(context.Context) error {
	if s.options.API == nil && !s.options.Sends() {
		return nil
	}
	s.metrics.OnScrape(func(m metrics.Sink) {
		ctx, cancel := context.WithTimeout(context.Background(), healthTimeout)
		defer cancel()
		rewinds, err := s.store.Rewinds(ctx)
		m.Flag("database_up", "Whether the database answers.", err == nil)
		if err == nil {
			m.Flag("database_rewound", "Whether the database has lost changes, and no operator has acknowledged that.", len(rewinds) > 0)
		}
	})
	return nil
}

// checkAPI fails unless a publish at this process's API could succeed.
func (s *Server) checkAPI(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	head, err := s.store.Head(ctx)
	if err != nil {
		return fmt.Errorf("read the database: %w", err)
	}
	return s.syncer.ReadyAt(ctx, head)
}

// watchForWrongDatabase keeps asking a sender in another process whether the name servers serve the API's database.
func (s *Server) watchForWrongDatabase(ctx context.Context) {
	for pause := time.Duration(0); wait.For(ctx, pause) == nil; pause = time.Second {
		err := s.checkAPI(ctx)
		wrong := errors.Is(err, kvpsend.ErrUnknownPosition) || errors.Is(err, kvpsend.ErrRefused)
		wasWrong := s.wrongDatabase.Swap(wrong)
		if wrong && !wasWrong {
			s.log.Error("the name servers do not serve this API's database; check the setting database here and at kvpsend", "error", err)
		}
	}
}

// sweep deletes expired tokens, a few times in a token's life.
func (s *Server) sweep(ctx context.Context, tokenLifetime time.Duration) {
	for {
		n, err := s.sweepOnce(ctx, tokenLifetime)
		if err != nil && ctx.Err() == nil {
			s.log.Error("could not delete expired tokens", "error", err)
		} else if n > 0 {
			s.log.Info("deleted expired tokens", "tokens", n)
		}
		if wait.For(ctx, min(tokenLifetime/4, 30*time.Second)) != nil {
			return
		}
	}
}

// sweepOnce goes by the database's clock, so that a node whose own is ahead deletes no live token.
func (s *Server) sweepOnce(ctx context.Context, tokenLifetime time.Duration) (int, error) {
	if err := s.store.NoteTokenLifetime(ctx, tokenLifetime); err != nil {
		return 0, err
	}
	now, err := s.store.Now(ctx)
	if err != nil {
		return 0, err
	}
	return s.store.Sweep(ctx, now)
}

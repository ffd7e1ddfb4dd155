package db

import (
	"context"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/model"
)

// The kinds of rows in the table fleet_spending.
const (
	kindFirst   = "first"
	kindRenewal = "renewal"
	kindProbe   = "probe"
	kindWaiting = "waiting"
)

const (
	week = 7 * day

	// Those who must wait ask again at least this often, so that a raised budget soon takes effect.
	longestRetry = time.Hour
	// Tokens that come one at a time belong to one order for this long.
	orderSpan = 2 * time.Minute
	// A client that does not say what it is doing is taken to renew from this long after its first publish.
	establishedAfter = day

	// The service cannot check that a publish is a probe or a renewal, so an installation has only so many of each a day.
	dailyAllowance          = 25
	allowancePerCertificate = 5
)

// spendingWindows says how long a row of each kind counts.
func spendingWindows() map[string]time.Duration {
	return map[string]time.Duration{kindFirst: week, kindRenewal: day, kindProbe: day, kindWaiting: 2 * longestRetry}
}

// Purpose is what a client says about the tokens that it publishes.
type Purpose struct {
	Probe      bool  // they are a rehearsal's
	Renewal    *bool // nil if it does not say
	OneAtATime bool  // its protocol needs several requests for an order with several names
}

// OverBudgetError says why tokens cannot be published yet.
type OverBudgetError struct {
	Reason string
	Until  time.Time     // when there will be room, which others may take
	Retry  time.Duration // when to ask again
}

func (e *OverBudgetError) Error() string {
	return fmt.Sprintf("%s; there is room again at %s", e.Reason, text.Time(e.Until))
}

func overBudget(reason string, until, now time.Time) *OverBudgetError {
	return &OverBudgetError{Reason: reason, Until: until, Retry: max(time.Second, min(until.Sub(now), longestRetry))}
}

type spending struct {
	kind, tokens string
	at           time.Time
}

// ledger is the rows of one installation that still count, newest first.
type ledger []spending

func readLedger(ctx context.Context, s session, id string, now time.Time) (ledger, error) {
	rows, err := all(ctx, s, func(rows *sql.Rows, row *spending) error {
		var at int64
		err := rows.Scan(&row.kind, &row.tokens, &at)
		row.at = timeOf(at)
		return err
	}, `SELECT kind, tokens, at FROM fleet_spending WHERE id = $1`, id)
	windows := spendingWindows()
	rows = slices.DeleteFunc(rows, func(row spending) bool { return now.Sub(row.at) >= windows[row.kind] })
	slices.SortFunc(rows, func(a, b spending) int { return b.at.Compare(a.at) })
	return rows, err
}

func (l ledger) of(kind string) ledger {
	return slices.DeleteFunc(slices.Clone(l), func(row spending) bool { return row.kind != kind })
}

func (l ledger) spent() model.Spent {
	return model.Spent{
		FirstIssuances: int64(len(l.of(kindFirst))),
		Renewals:       int64(len(l.of(kindRenewal))),
		Probes:         int64(len(l.of(kindProbe))),
		Waiting:        len(l.of(kindWaiting)) > 0,
	}
}

// covers reports whether the tokens are part of an order that has been counted.
func (l ledger) covers(tokens string, p Purpose, now time.Time) bool {
	return slices.ContainsFunc(l, func(row spending) bool {
		isOrder := row.kind == kindFirst || row.kind == kindRenewal
		return row.tokens == tokens || isOrder && p.OneAtATime && now.Sub(row.at) < orderSpan
	})
}

// kindOf goes by what the client says. A device that reports would have said "renewal", had it been one.
func kindOf(p Purpose, m member, now time.Time) string {
	established := m.Inherited || m.FirstPublished != 0 && now.Sub(timeOf(m.FirstPublished)) >= establishedAfter
	switch {
	case p.Probe:
		return kindProbe
	case p.Renewal != nil && *p.Renewal, p.Renewal == nil && m.Reported == 0 && established:
		return kindRenewal
	}
	return kindFirst
}

// refusal applies the limits of one installation, which has reported so many certificates.
func (l ledger) refusal(kind string, budget model.Budget, certificates int, now time.Time) *OverBudgetError {
	limit := dailyAllowance + allowancePerCertificate*certificates
	reason := fmt.Sprintf("this installation has had the %d %ss that it may have in a day", limit, kind)
	if kind == kindFirst {
		limit = budget.Installation
		reason = fmt.Sprintf("this installation has used its weekly budget of first issuances (%d); failed attempts count too", limit)
	}
	rows := l.of(kind)
	if limit == 0 || len(rows) < limit {
		return nil
	}
	return overBudget(reason, rows[limit-1].at.Add(spendingWindows()[kind]), now)
}

func (tx fleetTx) zoneRefusal(ctx context.Context, limit int) (*OverBudgetError, error) {
	if limit == 0 {
		return nil, nil
	}
	oldest, err := one(ctx, tx.session, scanInt, `SELECT at FROM fleet_spending WHERE kind = $1 AND at > $2 ORDER BY at DESC LIMIT 1 OFFSET $3`,
		kindFirst, tx.now.Add(-week).UnixMilli(), limit-1)
	if errors.Is(err, ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	reason := fmt.Sprintf("the zone has used its weekly budget of first issuances (%d), which keeps it within the CA's limit", limit)
	return overBudget(reason, timeOf(oldest).Add(week), tx.now), nil
}

// Spend counts tokens that are about to be published, or returns an *OverBudgetError. The same tokens again are free.
func (f *Fleet) Spend(ctx context.Context, budget model.Budget, id string, tokens []Token, p Purpose) error {
	values := column(tokens, func(t Token) string { return t.Value })
	slices.Sort(values)
	digest := hex.EncodeToString(hash(strings.Join(values, " "))[:12])
	var refusal *OverBudgetError
	err := f.write(ctx, func(ctx context.Context, tx fleetTx) (err error) {
		refusal, err = tx.spend(ctx, budget, id, digest, p)
		return err
	})
	if err != nil || refusal == nil {
		return err
	}
	return refusal
}

func (tx fleetTx) spend(ctx context.Context, budget model.Budget, id, tokens string, p Purpose) (*OverBudgetError, error) {
	l, err := readLedger(ctx, tx.session, id, tx.now)
	if err != nil || l.covers(tokens, p, tx.now) {
		return nil, err
	}
	entries, err := loadEntries(ctx, tx.session, []string{id})
	if err != nil {
		return nil, err
	}
	c, err := entries[0].current.contents()
	if err != nil {
		return nil, err
	}
	kind := kindOf(p, entries[0].current, tx.now)
	refusal := l.refusal(kind, budget, len(c.report.Certificates), tx.now)
	if refusal == nil && kind == kindFirst {
		refusal, err = tx.zoneRefusal(ctx, budget.Zone)
		if err != nil {
			return nil, err
		}
	}
	if refusal != nil {
		return refusal, tx.noteSpending(ctx, id, kindWaiting, "")
	}
	if kind != kindProbe && l.spent().Waiting {
		if _, err := tx.exec(ctx, `DELETE FROM fleet_spending WHERE id = $1 AND kind = $2`, id, kindWaiting); err != nil {
			return nil, err
		}
	}
	return nil, tx.noteSpending(ctx, id, kind, tokens)
}

func (tx fleetTx) noteSpending(ctx context.Context, id, kind, tokens string) error {
	_, err := tx.exec(ctx, `INSERT INTO fleet_spending (id, kind, tokens, at) VALUES ($1, $2, $3, $4)
		ON CONFLICT (id, kind, tokens) DO UPDATE SET at = excluded.at`, id, kind, tokens, tx.now.UnixMilli())
	return err
}

func readBudgetUse(ctx context.Context, s session, now time.Time, use *model.BudgetUse) (err error) {
	const query = `SELECT count(*) FROM fleet_spending WHERE kind = $1 AND at > $2`
	windows := spendingWindows()
	use.Used, err = one(ctx, s, scanInt, query, kindFirst, now.Add(-windows[kindFirst]).UnixMilli())
	if err != nil {
		return err
	}
	use.Waiting, err = one(ctx, s, scanInt, query, kindWaiting, now.Add(-windows[kindWaiting]).UnixMilli())
	return err
}

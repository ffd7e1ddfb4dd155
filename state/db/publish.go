package db

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"time"
)

// An installation's share of the name servers' memory.
const (
	maxTokensPerName         = 256
	maxTokensPerInstallation = 1024
)

// ErrTooManyTokens means that tokens were refused, all of them, because they would go past a limit.
var ErrTooManyTokens = fmt.Errorf("an installation can have %d tokens, and %d at one name", maxTokensPerInstallation, maxTokensPerName)

const (
	renewToken   = `UPDATE records SET expires = $4 WHERE installation = $1 AND type = 'TXT' AND name = $2 AND value = $3`
	insertRecord = `INSERT INTO records (installation, type, name, value, expires) VALUES ($1, $2, $3, $4, $5)`
	deleteOldest = `DELETE FROM records WHERE installation = $1 AND type = 'TXT' AND name = $2 AND value =
		(SELECT value FROM records WHERE installation = $1 AND type = 'TXT' AND name = $2 ORDER BY expires LIMIT 1)` + returning

	// Both give a tally: for one token on SQLite, and for arrays of them on PostgreSQL.
	selectTally = `SELECT (SELECT NOT disabled FROM installations WHERE id = $1) IS TRUE,
		count(*), count(*) FILTER (WHERE name = $2), count(*) FILTER (WHERE name = $2 AND value = $3) > 0
		FROM records WHERE installation = $1 AND type = 'TXT'`
	selectTallies = `SELECT (SELECT NOT disabled FROM installations WHERE id = t.id) IS TRUE, counts.*
		FROM unnest($1::TEXT[], $2::TEXT[], $3::TEXT[]) WITH ORDINALITY AS t (id, name, value, n), LATERAL (
			SELECT count(*), count(*) FILTER (WHERE r.name = t.name), count(*) FILTER (WHERE r.name = t.name AND r.value = t.value) > 0
			FROM records r WHERE r.installation = t.id AND r.type = 'TXT') counts
		ORDER BY t.n`
)

// Token is a TXT value at a normalized name. The caller checks that the name is the installation's.
type Token struct{ Name, Value string }

// Receipt says until when tokens are stored, and which point of the history has them.
type Receipt struct {
	Expires  time.Time
	Position Position
}

// Publish stores all tokens or none, for a lifetime by the database's clock. One that is there already gets the new expiry.
// It wakes no Watch: the caller is about to ask a sender to wait for the name servers.
func (s *Store) Publish(ctx context.Context, installation string, tokens []Token, lifetime time.Duration) (Receipt, error) {
	p := &publication{installation: installation, tokens: tokens, lifetime: lifetime}
	op := &operation{publish: p}
	if err := s.submit(ctx, op); err != nil {
		return Receipt{}, err
	}
	if p.refusal != nil {
		return Receipt{}, p.refusal
	}
	return Receipt{p.expires, op.position}, nil
}

// PublishRolling is Publish for clients that never delete: at a full name, the oldest token makes room.
func (s *Store) PublishRolling(ctx context.Context, installation string, token Token, lifetime time.Duration) (Receipt, error) {
	receipt, err := s.Publish(ctx, installation, []Token{token}, lifetime)
	if !errors.Is(err, ErrTooManyTokens) {
		return receipt, err
	}
	p := &publication{installation: installation, tokens: []Token{token}, lifetime: lifetime}
	op := &operation{run: p.roll}
	if err := s.submit(ctx, op); err != nil {
		return Receipt{}, err
	}
	return Receipt{p.expires, op.position}, nil
}

// AddTokens is Publish with an expiry by the caller's clock.
func (s *Store) AddTokens(ctx context.Context, installation string, tokens []Token, expires time.Time) error {
	p := &publication{installation: installation, tokens: tokens, expires: expires}
	return s.write(ctx, p.store)
}

// RollToken is PublishRolling with an expiry by the caller's clock.
func (s *Store) RollToken(ctx context.Context, installation string, token Token, expires time.Time) error {
	p := &publication{installation: installation, tokens: []Token{token}, expires: expires}
	return s.write(ctx, p.roll)
}

// publication is one caller's tokens.
type publication struct {
	installation string
	tokens       []Token
	lifetime     time.Duration // 0 if the caller has set expires
	expires      time.Time

	refusal error
}

func (p *publication) store(ctx context.Context, b *batch) error {
	if err := b.publish(ctx, []*publication{p}); err != nil || p.refusal == nil {
		return err
	}
	return verdict{p.refusal}
}

func (p *publication) roll(ctx context.Context, b *batch) error {
	err := p.store(ctx, b)
	if !errors.Is(p.refusal, ErrTooManyTokens) {
		return err
	}
	if _, err := b.deleteRecords(ctx, deleteOldest, p.installation, p.tokens[0].Name); err != nil {
		return err
	}
	return p.store(ctx, b)
}

// row is a row of the table records.
type row struct {
	Record
	installation string
	expires      *int64 // nil for an address
}

// tally is what the database has of a token and its installation.
type tally struct {
	enabled       bool
	total, atName int // the installation's tokens
	stored        bool
}

func scanTally(rows *sql.Rows, t *tally) error {
	return rows.Scan(&t.enabled, &t.total, &t.atName, &t.stored)
}

// publish stores the publications that the limits allow, and sets the refusal of the others.
func (b *batch) publish(ctx context.Context, publications []*publication) error {
	for len(publications) > 0 {
		// The tallies of a round are read together, so a second publication of an installation waits for the next.
		var round, later []*publication
		taken := map[string]bool{}
		for _, p := range publications {
			if taken[p.installation] {
				later = append(later, p)
			} else {
				round = append(round, p)
			}
			taken[p.installation] = true
		}
		if err := b.publishRound(ctx, round); err != nil {
			return err
		}
		publications = later
	}
	return nil
}

func (b *batch) publishRound(ctx context.Context, publications []*publication) error {
	var wanted []row
	for _, p := range publications {
		if p.lifetime != 0 {
			p.expires = b.now.Add(p.lifetime)
		}
		expires := p.expires.UnixMilli()
		for _, t := range p.tokens {
			wanted = append(wanted, row{Record{Name: t.Name, Type: "TXT", Value: t.Value}, p.installation, &expires})
		}
	}
	tallies, err := b.tally(ctx, wanted)
	if err != nil {
		return err
	}
	var inserts []row
	for _, p := range publications {
		n := len(p.tokens)
		var added, renewed []row
		added, renewed, p.refusal = sortOut(wanted[:n], tallies[:n])
		if n == 0 {
			p.refusal, err = b.checkEnabled(ctx, p.installation)
			if err != nil {
				return err
			}
		}
		wanted, tallies = wanted[n:], tallies[n:]
		for _, r := range renewed {
			if _, err := b.exec(ctx, renewToken, r.installation, r.Name, r.Value, *r.expires); err != nil {
				return err
			}
		}
		inserts = append(inserts, added...)
	}
	return b.insertRows(ctx, inserts)
}

// sortOut splits one installation's tokens into new and stored ones, or refuses them all.
func sortOut(tokens []row, tallies []tally) (added, renewed []row, refusal error) {
	addedAt := map[string]int{}
	for i, token := range tokens {
		switch t := tallies[i]; {
		case !t.enabled:
			return nil, nil, ErrDisabled
		case t.stored:
			renewed = append(renewed, token)
		case slices.Contains(added, token):
		case t.atName+addedAt[token.Name] >= maxTokensPerName || t.total+len(added) >= maxTokensPerInstallation:
			return nil, nil, ErrTooManyTokens
		default:
			added = append(added, token)
			addedAt[token.Name]++
		}
	}
	return added, renewed, nil
}

func (b *batch) tally(ctx context.Context, tokens []row) ([]tally, error) {
	if b.postgres {
		return all(ctx, b.session, scanTally, selectTallies,
			column(tokens, func(r row) string { return r.installation }),
			column(tokens, func(r row) string { return r.Name }),
			column(tokens, func(r row) string { return r.Value }))
	}
	tallies := make([]tally, len(tokens))
	for i, r := range tokens {
		var err error
		tallies[i], err = one(ctx, b.session, scanTally, selectTally, r.installation, r.Name, r.Value)
		if err != nil {
			return nil, err
		}
	}
	return tallies, nil
}

// insertRows adds records, and logs that.
func (b *batch) insertRows(ctx context.Context, rows []row) error {
	for _, r := range rows {
		b.log(false, r.Record)
	}
	if b.postgres && len(rows) > 0 {
		_, err := b.exec(ctx, `INSERT INTO records (installation, type, name, value, expires)
			SELECT * FROM unnest($1::TEXT[], $2::TEXT[], $3::TEXT[], $4::TEXT[], $5::BIGINT[])`,
			column(rows, func(r row) string { return r.installation }),
			column(rows, func(r row) string { return r.Type }),
			column(rows, func(r row) string { return r.Name }),
			column(rows, func(r row) string { return r.Value }),
			column(rows, func(r row) *int64 { return r.expires }))
		return err
	}
	for _, r := range rows {
		if _, err := b.exec(ctx, insertRecord, r.installation, r.Type, r.Name, r.Value, r.expires); err != nil {
			return err
		}
	}
	return nil
}

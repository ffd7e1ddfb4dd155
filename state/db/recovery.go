package db

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/certloop/certloop/state/model"
)

// orphansID is the installation that holds rescued tokens whose own is unknown to the database. It has no secret.
const orphansID = "_rescued"

// Describe returns the database's identity, and how far its history reaches.
func (s *Store) Describe(ctx context.Context) (model.Description, error) {
	d, err := s.describe(ctx)
	// A backup made by an earlier release has been restored under this process.
	if hasCode(err, codeUndefinedTable) && checkComplete(ctx, s.read()) == nil {
		if err := s.migrate(ctx, migrations); err != nil {
			return d, err
		}
		return s.describe(ctx)
	}
	return d, err
}

func (s *Store) describe(ctx context.Context) (model.Description, error) {
	if err := checkComplete(ctx, s.read()); err != nil {
		return model.Description{}, err
	}
	d, err := one(ctx, s.read(), func(rows *sql.Rows, d *model.Description) error {
		var id int64
		err := rows.Scan(&id, &d.Identity.Generation, &d.Identity.Replaces, &d.Oldest, &d.Latest)
		d.Identity.ID = fmt.Sprintf("%016x", uint64(id))
		return err
	}, `SELECT id, generation, replaces, (SELECT min(revision) FROM changes), (SELECT max(revision) FROM changes) FROM service`)
	if errors.Is(err, ErrNotFound) {
		return d, errors.New("the table service is empty: a restore is under way, or has failed")
	}
	if err != nil {
		return d, err
	}
	d.Identity.Copy, d.Identity.Timeline, err = s.locate(ctx)
	return d, err
}

// locate returns the Copy and the Timeline of an Identity.
func (s *Store) locate(ctx context.Context) (place string, timeline int64, err error) {
	if s.postgres == "" {
		return "sqlite", 0, nil
	}
	standby, err := one(ctx, s.read(), scanBool, `SELECT pg_is_in_recovery()`)
	if err != nil {
		return "", 0, err
	}
	if standby {
		return "", 0, errors.New("it is a standby: promote it, or name the primary")
	}
	// A WAL file's name starts with the timeline. The control file shows a new one only after a checkpoint.
	found, err := one(ctx, s.read(), func(rows *sql.Rows, i *model.Identity) error { return rows.Scan(&i.Copy, &i.Timeline) },
		`SELECT system_identifier || '/' || oid, ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::BIT(32)::BIGINT
		FROM pg_control_system(), pg_database WHERE datname = current_database()`)
	if hasCode(err, codeNotAllowed, codeUndefinedFunction, codeUnsupported) {
		return "", 0, nil // some hosted services do not tell
	}
	return found.Copy, found.Timeline, err
}

// NoteTokenLifetime tells Rescue how long the APIs let tokens live.
func (s *Store) NoteTokenLifetime(ctx context.Context, lifetime time.Duration) error {
	return s.writeAside(ctx, `UPDATE service SET token_lifetime = $1 WHERE token_lifetime <> $1`, lifetime.Milliseconds())
}

// Rescue notes a rewind, and stores the tokens that a name server has and the database lacks. Their expiry was lost
// with them, so each gets the latest that it can have had. It returns how many were missing, and a position that has them all.
func (s *Store) Rescue(ctx context.Context, r model.Rescue) (missing int, at Position, err error) {
	d, err := s.Describe(ctx)
	if err != nil {
		return 0, at, err
	}
	// The note comes first: a sender that dies halfway must not leave a silent rewind.
	err = s.write(ctx, func(ctx context.Context, b *batch) error {
		if r.Lost == (Position{}) {
			return nil
		}
		_, err := b.exec(ctx, `INSERT INTO rewinds (revision, stamp, nameserver, noticed, latest, tokens, acknowledged)
			VALUES ($1, $2, $3, $4, $5, 0, FALSE) ON CONFLICT DO NOTHING`, r.Lost.Revision, r.Lost.Stamp, r.NameServer, b.now.UnixMilli(), d.Latest)
		return err
	})
	if err != nil {
		return 0, at, err
	}
	missing, err = inChunks(ctx, s, r.Tokens, func(ctx context.Context, b *batch, tokens []Record) (int, error) {
		return b.rescue(ctx, r, tokens)
	})
	if err != nil {
		return 0, at, err
	}
	at, err = head(ctx, s.read())
	return missing, at, err
}

func (b *batch) rescue(ctx context.Context, r model.Rescue, tokens []Record) (missing int, err error) {
	lifetime, err := one(ctx, b.session, scanInt, `SELECT token_lifetime FROM service`)
	if err != nil {
		return 0, err
	}
	expires := b.now.Add(-r.Age).UnixMilli() + lifetime
	if expires <= b.now.UnixMilli() {
		return 0, nil
	}
	for _, token := range tokens {
		labels, inZone := strings.CutSuffix(token.Name, "."+r.Zone)
		if !inZone || token.Type != "TXT" || !isStorable(token.Name) || !isStorable(token.Value) {
			continue
		}
		added, err := b.rescueToken(ctx, row{token, labels[strings.LastIndexByte(labels, '.')+1:], &expires})
		if err != nil {
			return 0, err
		}
		if added {
			missing++
		}
	}
	_, err = b.exec(ctx, `UPDATE rewinds SET tokens = tokens + $3 WHERE revision = $1 AND stamp = $2`, r.Lost.Revision, r.Lost.Stamp, missing)
	return missing, err
}

// isStorable reports whether a name server's text fits both DNS and a column.
func isStorable(s string) bool {
	return len(s) <= 255 && utf8.ValidString(s) && !strings.Contains(s, "\x00")
}

func (b *batch) rescueToken(ctx context.Context, r row) (added bool, err error) {
	// The lost history may have put off the expiry of a token that the database has.
	n, err := b.exec(ctx, `UPDATE records SET expires = CASE WHEN expires < $5 THEN $5 ELSE expires END
		WHERE installation IN ($1, $2) AND type = 'TXT' AND name = $3 AND value = $4`, r.installation, orphansID, r.Name, r.Value, *r.expires)
	if err != nil || n > 0 {
		return false, err
	}
	disabled, err := one(ctx, b.session, scanBool, `SELECT disabled FROM installations WHERE id = $1`, r.installation)
	if errors.Is(err, ErrNotFound) {
		r.installation = orphansID
		_, err = b.insert(ctx, Installation{ID: orphansID, Created: b.now})
	}
	if err != nil || disabled {
		return false, err
	}
	return true, b.insertRows(ctx, []row{r})
}

// Rewind says that the database has lost changes which had reached a name server.
type Rewind struct {
	Noticed    time.Time
	NameServer string
	Reached    int64 // the name server's revision
	Latest     int64 // the database's at that time
	Tokens     int64 // that were put back
}

// Rewinds returns those that no operator has acknowledged, oldest first.
func (s *Store) Rewinds(ctx context.Context) ([]Rewind, error) {
	return all(ctx, s.read(), scanRewind, `SELECT noticed, nameserver, revision, latest, tokens FROM rewinds WHERE NOT acknowledged ORDER BY noticed`)
}

// AcknowledgeRewinds takes them all off the list, and returns them.
func (s *Store) AcknowledgeRewinds(ctx context.Context) ([]Rewind, error) {
	var rewinds []Rewind
	err := s.write(ctx, func(ctx context.Context, b *batch) (err error) {
		rewinds, err = all(ctx, b.session, scanRewind,
			`UPDATE rewinds SET acknowledged = TRUE WHERE NOT acknowledged RETURNING noticed, nameserver, revision, latest, tokens`)
		return err
	})
	if err != nil {
		return nil, err
	}
	return rewinds, nil
}

func scanRewind(rows *sql.Rows, r *Rewind) error {
	var noticed int64
	err := rows.Scan(&noticed, &r.NameServer, &r.Reached, &r.Latest, &r.Tokens)
	r.Noticed = time.UnixMilli(noticed)
	return err
}

// NoteProblem makes Problems return p for a while.
func (s *Store) NoteProblem(ctx context.Context, p model.Problem, lasts time.Duration) error {
	now, err := s.Now(ctx)
	if err != nil {
		return err
	}
	return s.writeAside(ctx, `INSERT INTO problems (receiver, kind, nameserver, detail, serves, generation, expires)
		VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (receiver, kind) DO UPDATE SET nameserver = excluded.nameserver,
		detail = excluded.detail, serves = excluded.serves, generation = excluded.generation, expires = excluded.expires`,
		p.Receiver, p.Kind, p.Name, p.Detail, p.Serves, p.Generation, now.Add(lasts).UnixMilli())
}

// DropProblem ends a problem sooner.
func (s *Store) DropProblem(ctx context.Context, receiver, kind string) error {
	return s.writeAside(ctx, `DELETE FROM problems WHERE receiver = $1 AND kind = $2`, receiver, kind)
}

// Problems returns what the senders on this database find wrong now.
func (s *Store) Problems(ctx context.Context) ([]model.Problem, error) {
	now, err := s.Now(ctx)
	if err != nil {
		return nil, err
	}
	return all(ctx, s.read(), func(rows *sql.Rows, p *model.Problem) error {
		return rows.Scan(&p.Receiver, &p.Kind, &p.Name, &p.Detail, &p.Serves, &p.Generation)
	}, `SELECT receiver, kind, nameserver, detail, serves, generation FROM problems WHERE expires > $1 ORDER BY nameserver, kind`, now.UnixMilli())
}

// Adopt has the senders tell the name servers that this database replaces those which the refusals name.
func (s *Store) Adopt(ctx context.Context, refusals []model.Problem) error {
	var generation int64
	var replaced []string
	for _, p := range refusals {
		generation = max(generation, p.Generation)
		replaced = append(replaced, p.Serves)
	}
	slices.Sort(replaced)
	return s.writeAside(ctx, `UPDATE service SET replaces = $2, generation = 1 + CASE WHEN generation > $1 THEN generation ELSE $1 END`,
		generation, strings.Join(slices.Compact(replaced), " "))
}

// Durability is how a PostgreSQL server keeps what it has committed.
type Durability struct {
	Fsync       bool
	Replicas    int  // the standbys that are connected, or else the replication slots
	Synchronous bool // a commit waits for a standby
	Stalled     bool // that standby is not there, so no commit ends
}

// Durability asks the server. SQLite syncs every commit, and has no replicas.
func (s *Store) Durability(ctx context.Context) (Durability, error) {
	if s.postgres == "" {
		return Durability{Fsync: true}, nil
	}
	// Writes turn synchronous_commit on where it is off, but leave the choice of "local" alone.
	// A standby may be connected and yet not be the one that is waited for; then only the waiting commits tell.
	scan := func(rows *sql.Rows, d *Durability) error {
		return rows.Scan(&d.Fsync, &d.Replicas, &d.Synchronous, &d.Stalled)
	}
	return one(ctx, s.read(), scan,
		`SELECT current_setting('fsync') = 'on',
		coalesce(nullif((SELECT count(*) FROM pg_stat_replication), 0), (SELECT count(*) FROM pg_replication_slots)),
		synchronous,
		synchronous AND (NOT EXISTS (SELECT FROM pg_stat_replication)
			OR EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query_start < now() - INTERVAL '2 s'))
		FROM (SELECT current_setting('synchronous_standby_names') <> '' AND current_setting('synchronous_commit') <> 'local' AS synchronous) s`)
}

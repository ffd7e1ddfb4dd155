package acmedns

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/db"
)

const (
	readTimeout = 10 * time.Minute
	maxCost     = 14 // acme-dns uses 10; each step doubles the time that a login holds up the others
	tokenLength = 43
)

// Database is where acme-dns keeps its accounts.
type Database struct {
	Postgres bool
	Location string // an SQLite file; for PostgreSQL, a URL or a list of keyword=value
}

// Contents is what an acme-dns database holds.
type Contents struct {
	Accounts []db.Installation
	Tokens   map[string][]string // the TXT values that acme-dns serves, by subdomain
	Skipped  []error             // why each of the other rows is of no use
}

// Read returns the accounts in an acme-dns database, an SQLite file or a PostgreSQL URL, which it leaves unchanged.
// skipped says why each of the other rows is of no use.
func Read(ctx context.Context, location string) (accounts []db.Installation, skipped []error, err error) {
	c, err := Database{Postgres: db.IsPostgres(location), Location: location}.read(ctx, readAccounts)
	return c.Accounts, c.Skipped, err
}

// Read returns the database's contents, and leaves it unchanged.
func (d Database) Read(ctx context.Context) (Contents, error) {
	return d.read(ctx, readAccounts, d.readTokens)
}

func (d Database) read(ctx context.Context, tables ...func(context.Context, *sql.DB, *Contents) error) (Contents, error) {
	source, err := d.open()
	if err != nil {
		return Contents{}, err
	}
	defer source.Close()
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	if err := source.PingContext(ctx); err != nil {
		return Contents{}, err
	}
	c := Contents{Tokens: map[string][]string{}}
	for _, readTable := range tables {
		if err := readTable(ctx, source, &c); err != nil {
			return Contents{}, err
		}
	}
	return c, nil
}

func (d Database) open() (*sql.DB, error) {
	if d.Postgres {
		if err := db.CheckPostgres(d.Location); err != nil {
			return nil, err
		}
		return sql.Open("pgx", d.Location)
	}
	if _, err := os.Stat(d.Location); err != nil {
		return nil, err
	}
	path, err := filepath.Abs(d.Location)
	if err != nil {
		return nil, err
	}
	return sql.Open("sqlite", (&url.URL{Scheme: "file", Path: path, RawQuery: "mode=ro&_pragma=busy_timeout(10000)"}).String())
}

func readAccounts(ctx context.Context, source *sql.DB, c *Contents) error {
	rows, err := source.QueryContext(ctx, `SELECT Username, Password, Subdomain, coalesce(AllowFrom, '') FROM records`)
	if err != nil {
		return fmt.Errorf("expected acme-dns's table records: %w", err)
	}
	defer rows.Close()
	for rows.Next() {
		i := db.Installation{Created: time.Now()}
		if err := rows.Scan(&i.Username, &i.Bcrypt, &i.ID, &i.AllowFrom); err != nil {
			return err
		}
		if err := convert(&i); err != nil {
			c.Skipped = append(c.Skipped, fmt.Errorf("subdomain %.80q: %w", i.ID, err))
		} else {
			c.Accounts = append(c.Accounts, i)
		}
	}
	return rows.Err()
}

// readTokens finds none in a database from before acme-dns had its table txt.
func (d Database) readTokens(ctx context.Context, source *sql.DB, c *Contents) error {
	findTable := `SELECT count(*) FROM sqlite_schema WHERE lower(name) = 'txt'`
	if d.Postgres {
		findTable = `SELECT count(to_regclass('txt'))`
	}
	var tables int
	if err := source.QueryRowContext(ctx, findTable).Scan(&tables); err != nil || tables == 0 {
		return err
	}
	rows, err := source.QueryContext(ctx, `SELECT lower(Subdomain), Value FROM txt WHERE Value <> ''`)
	if err != nil {
		return fmt.Errorf("read the table txt: %w", err)
	}
	defer rows.Close()
	for rows.Next() {
		var subdomain, value string
		if err := rows.Scan(&subdomain, &value); err != nil {
			return err
		}
		if len(value) == tokenLength && text.IsBase64URL(value) {
			c.Tokens[subdomain] = append(c.Tokens[subdomain], value)
		} else {
			c.Skipped = append(c.Skipped, fmt.Errorf("a TXT value of subdomain %.80q: it is not a token of %d characters", subdomain, tokenLength))
		}
	}
	return rows.Err()
}

func convert(i *db.Installation) error {
	if !IsSubdomain(i.ID) || !IsSubdomain(i.Username) {
		return errors.New("its subdomain or username is malformed")
	}
	if cost, err := bcrypt.Cost([]byte(i.Bcrypt)); err != nil || cost > maxCost {
		return fmt.Errorf("its password is not a bcrypt hash of a cost up to %d", maxCost)
	}
	var networks []string
	if i.AllowFrom != "" && json.Unmarshal([]byte(i.AllowFrom), &networks) != nil {
		return errors.New("its allowfrom is not a JSON list")
	}
	for n, cidr := range networks {
		network, ok := Network(cidr)
		if !ok {
			return fmt.Errorf("its allowfrom has %.80q, which is not a network", cidr)
		}
		networks[n] = network
	}
	i.ID, i.Username, i.AllowFrom = strings.ToLower(i.ID), strings.ToLower(i.Username), strings.Join(networks, " ")
	return nil
}

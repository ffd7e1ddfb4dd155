// Package acmedns knows acme-dns's own forms: its subdomains, its networks and its database.
package acmedns

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/state/db"
)

const (
	readTimeout = 10 * time.Minute
	maxCost     = 14 // acme-dns uses 10; each step doubles the time that a login holds up the others
)

// IsSubdomain reports whether s is one host label.
func IsSubdomain(s string) bool {
	_, err := dnsname.Owner(s)
	return err == nil && !strings.ContainsAny(s, "._")
}

// Network normalizes an entry of allowfrom, which may have brackets around an IPv6 address.
func Network(cidr string) (string, bool) {
	p, err := netip.ParsePrefix(strings.NewReplacer("[", "", "]", "").Replace(cidr))
	return p.String(), err == nil
}

// Read returns the accounts in an acme-dns database, an SQLite file or a PostgreSQL URL, which it leaves unchanged.
// skipped says why each of the other rows is of no use.
func Read(ctx context.Context, location string) (accounts []db.Installation, skipped []error, err error) {
	driver := "pgx"
	if db.IsPostgres(location) {
		err = db.CheckPostgres(location)
	} else if _, err = os.Stat(location); err == nil {
		location, err = filepath.Abs(location)
		driver, location = "sqlite", (&url.URL{Scheme: "file", Path: location, RawQuery: "mode=ro&_pragma=busy_timeout(10000)"}).String()
	}
	if err != nil {
		return nil, nil, err
	}
	source, err := sql.Open(driver, location)
	if err != nil {
		return nil, nil, err
	}
	defer source.Close()
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	rows, err := source.QueryContext(ctx, `SELECT Username, Password, Subdomain, coalesce(AllowFrom, '') FROM records`)
	if err != nil {
		return nil, nil, fmt.Errorf("expected acme-dns's table records: %w", err)
	}
	defer rows.Close()
	for rows.Next() {
		i := db.Installation{Created: time.Now()}
		if err := rows.Scan(&i.Username, &i.Bcrypt, &i.ID, &i.AllowFrom); err != nil {
			return nil, nil, err
		}
		if err := convert(&i); err != nil {
			skipped = append(skipped, fmt.Errorf("subdomain %.80q: %w", i.ID, err))
		} else {
			accounts = append(accounts, i)
		}
	}
	return accounts, skipped, rows.Err()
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
		var ok bool
		if networks[n], ok = Network(cidr); !ok {
			return fmt.Errorf("its allowfrom has %.80q, which is not a network", cidr)
		}
	}
	i.ID, i.Username, i.AllowFrom = strings.ToLower(i.ID), strings.ToLower(i.Username), strings.Join(networks, " ")
	return nil
}

// Package fromacmedns takes over an acme-dns service: its configuration file, its accounts and its TXT values.
package fromacmedns

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/restapi/acmedns"
	"github.com/certloop/certloop/state/db"
)

const (
	maxConfig   = 4 << 20
	sqliteMagic = "SQLite format 3\x00"
	// acme-dns resolves relative paths from its working directory. This is the one in its systemd unit.
	usualWorkingDir = "/var/lib/acme-dns"
)

// settings are the keys of acme-dns's configuration file.
type settings struct {
	General struct {
		Listen, Protocol, Domain, NSName, NSAdmin string
		Records                                   []string
		Debug                                     bool
	}
	Database struct{ Engine, Connection string }
	API      struct {
		IP, Port, TLS       string
		DisableRegistration bool   `toml:"disable_registration"`
		KeyFile             string `toml:"tls_cert_privkey"`
		ChainFile           string `toml:"tls_cert_fullchain"`
		CacheDir            string `toml:"acme_cache_dir"`
		Email               string `toml:"notification_email"`
		CORSOrigins         []string
		UseHeader           bool   `toml:"use_header"`
		HeaderName          string `toml:"header_name"`
	}
	LogConfig struct{ LogLevel, LogType, LogFile, LogFormat string }
}

// Config is an acme-dns configuration file.
type Config struct {
	Zone string

	settings    settings
	path        string // absolute
	unknownKeys []string
}

// IsConfig reports whether source is a file that can be read, and not an SQLite database.
func IsConfig(source string) bool {
	if db.IsPostgres(source) {
		return false
	}
	f, err := os.Open(source)
	if err != nil {
		return false
	}
	defer f.Close()
	start, err := io.ReadAll(io.LimitReader(f, int64(len(sqliteMagic))))
	return err == nil && len(start) > 0 && string(start) != sqliteMagic
}

// ReadConfig reads the file at path. Its errors quote no value, since one may be a database's password.
func ReadConfig(path string) (*Config, error) {
	abs, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	data, err := bounded.ReadFile(path, maxConfig)
	if err != nil {
		return nil, err
	}
	c := &Config{path: abs}
	err = toml.NewDecoder(bytes.NewReader(text.Decode(data))).DisallowUnknownFields().Decode(&c.settings)
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		for _, e := range unknown.Errors {
			c.unknownKeys = append(c.unknownKeys, text.Line(strings.Join(e.Key(), ".")))
		}
	} else if e, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := e.Position()
		return nil, fmt.Errorf("%s:%d: expected acme-dns's configuration file or its SQLite database: %s", path, line, text.Line(e.Error()))
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	c.Zone, err = config.Host(c.settings.General.Domain)
	if err != nil {
		return nil, fmt.Errorf("%s: expected acme-dns's configuration file, with a domain in [general]: %w", path, err)
	}
	return c, nil
}

// Database returns the database that the file names.
func (c *Config) Database() (acmedns.Database, error) {
	const hint = "\n  name the database after the configuration file"
	d := c.settings.Database
	switch {
	case d.Connection == "":
		return acmedns.Database{}, errors.New(c.path + " has no connection in [database]" + hint)
	case d.Engine == "postgres":
		return acmedns.Database{Postgres: true, Location: d.Connection}, nil
	case d.Engine != "sqlite" && d.Engine != "sqlite3":
		return acmedns.Database{}, fmt.Errorf("%s: expected the engine sqlite, sqlite3 or postgres, not %.40q", c.path, d.Engine)
	}
	file, _, _ := strings.Cut(strings.TrimPrefix(d.Connection, "file:"), "?")
	path, err := c.find(file)
	if err != nil {
		return acmedns.Database{}, fmt.Errorf("%w%s", err, hint)
	}
	return acmedns.Database{Location: path}, nil
}

// find returns the one file that a path in the configuration can mean. It does not choose between two:
// the other may be a stale copy.
func (c *Config) find(file string) (string, error) {
	candidates := []string{file}
	if !filepath.IsAbs(file) {
		candidates = slices.Compact([]string{filepath.Join(filepath.Dir(c.path), file), filepath.Join(usualWorkingDir, file)})
	}
	found := slices.DeleteFunc(slices.Clone(candidates), func(path string) bool {
		_, err := os.Stat(path)
		return errors.Is(err, os.ErrNotExist)
	})
	switch len(found) {
	case 0:
		return "", fmt.Errorf("there is no %s", strings.Join(candidates, " and no "))
	case 1:
		return found[0], nil
	}
	return "", fmt.Errorf("%q may be %s", file, strings.Join(found, " or "))
}

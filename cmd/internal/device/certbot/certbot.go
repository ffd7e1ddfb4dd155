// Package certbot reads a certbot configuration folder, and changes nothing there.
package certbot

import (
	"cmp"
	"crypto"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// Lineage is one of certbot's certificates.
type Lineage struct {
	Name      string
	Directory string // of its CA
	Key       crypto.Signer
	Chain     []*x509.Certificate
	Account   *Account // nil if certbot has lost it

	params   map[string]string // the section renewalparams
	webroots []string
}

// Account is one of certbot's accounts.
type Account struct {
	Key crypto.Signer
	URL string
}

// Read returns the certificates in dir, and why each of the others is of no use.
func Read(dir string) (lineages []Lineage, skipped []error, err error) {
	files, _ := fs.Glob(os.DirFS(dir), "renewal/*.conf")
	if len(files) == 0 {
		if _, err := os.ReadDir(dir); err != nil {
			return nil, nil, err
		}
		return nil, nil, fmt.Errorf("%s has no renewal/*.conf: expected certbot's folder, such as /etc/letsencrypt", dir)
	}
	for _, file := range files {
		l, err := readLineage(dir, strings.TrimSuffix(filepath.Base(file), ".conf"))
		if err != nil {
			skipped = append(skipped, fmt.Errorf("skipped %q: %w", file, err))
		} else {
			lineages = append(lineages, l)
		}
	}
	return lineages, skipped, nil
}

// readLineage goes by the folder's layout, not by the paths in its files, so that a copy works too.
func readLineage(dir, name string) (l Lineage, err error) {
	if err := state.CheckName(name); err != nil {
		return l, fmt.Errorf("its name: %w", err)
	}
	sections, err := pki.Load(filepath.Join(dir, "renewal", name+".conf"), parseINI)
	if err != nil {
		return l, err
	}
	l = Lineage{Name: name, params: sections["renewalparams"], Directory: sections["renewalparams"]["server"]}
	for _, root := range slices.Concat(strings.Split(l.params["webroot_path"], ","), slices.Sorted(maps.Values(sections["webroot_map"]))) {
		if root = strings.TrimSpace(root); root != "" && !slices.Contains(l.webroots, root) {
			l.webroots = append(l.webroots, root)
		}
	}
	if l.Key, err = pki.Load(filepath.Join(dir, "live", name, "privkey.pem"), pki.ReadKey); err != nil {
		return l, err
	}
	if l.Chain, err = pki.Load(filepath.Join(dir, "live", name, "fullchain.pem"), pki.ReadCertificates); err != nil {
		return l, err
	}
	server, err := url.Parse(l.Directory)
	switch {
	case err != nil || server.Scheme != "https":
		return l, errors.New("it names no ACME server")
	case len(l.Chain) < 2 || pki.CheckIssued(l.Chain[0], l.Chain[1]) != nil || !pki.SameKey(l.Key.Public(), l.Chain[0].PublicKey):
		return l, errors.New("its key, certificate and chain do not belong together")
	case len(l.Chain[0].DNSNames) == 0 || len(l.Chain[0].IPAddresses) > 0:
		return l, errors.New("it is not for domain names alone")
	}
	l.Account, err = readAccount(filepath.Join(dir, "accounts", server.Host, server.Path, l.params["account"]))
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return l, err
}

func readAccount(dir string) (*Account, error) {
	key, err := pki.Load(filepath.Join(dir, "private_key.json"), func(data []byte) (crypto.Signer, error) {
		var jwk jose.JSONWebKey
		err := json.Unmarshal(data, &jwk)
		if key, ok := jwk.Key.(crypto.Signer); ok && err == nil {
			return key, nil
		}
		return nil, errors.New("it holds no private key")
	})
	if err != nil {
		return nil, err
	}
	uri, err := pki.Load(filepath.Join(dir, "regr.json"), func(data []byte) (string, error) {
		var registration struct{ URI string }
		err := json.Unmarshal(data, &registration)
		return registration.URI, err
	})
	return &Account{key, uri}, err
}

// parseINI reads what Python's ConfigObj writes. Keys before any section are under "".
func parseINI(data []byte) (map[string]map[string]string, error) {
	sections, current := map[string]map[string]string{"": {}}, ""
	for n, line := range strings.Split(string(text.Decode(data)), "\n") {
		line = strings.TrimSpace(line)
		key, value, isPair := strings.Cut(line, "=")
		switch {
		case line == "" || line[0] == '#':
		case line[0] == '[':
			current = strings.Trim(line, "[] ")
			sections[current] = map[string]string{}
		case isPair:
			sections[current][strings.TrimSpace(key)] = unquote(strings.TrimSpace(value))
		default:
			return nil, fmt.Errorf("line %d: expected key = value", n+1)
		}
	}
	return sections, nil
}

func unquote(value string) string {
	for _, quote := range []string{`"""`, "'''", `"`, "'"} {
		if inner, ok := strings.CutPrefix(value, quote); ok && strings.HasSuffix(inner, quote) {
			return strings.TrimSuffix(inner, quote)
		}
	}
	if value, _, _ = strings.Cut(value, " #"); value == "None" {
		return ""
	}
	return value
}

// Adopt puts the account and the certificate into a state directory, unless that has its own. It reports whether it took the certificate.
func (l Lineage) Adopt(dir *state.Dir) (bool, error) {
	account := dir.Account(l.Directory)
	key, err := account.Key()
	// Without a registration, the next run recovers the account by its key.
	if key == nil && err == nil && l.Account != nil {
		if err = account.SaveKey(l.Account.Key); err == nil && l.Account.URL != "" {
			err = account.Save(&state.Registration{Directory: l.Directory, URL: l.Account.URL})
		}
	}
	files, bad := dir.Certificate(l.Name)
	if err = cmp.Or(err, bad); err != nil {
		return false, err
	}
	if live, err := files.Live(); live != nil || err != nil {
		return false, err
	}
	g, err := files.Stage(l.Key, l.Chain, state.Origin{
		Directory: l.Directory, Order: "imported from certbot", Ordered: l.Chain[0].NotBefore, Profile: l.profile(), MustStaple: pki.MustStaple(l.Chain[0]),
	})
	if err != nil {
		return false, err
	}
	return true, files.Switch(g)
}

func (l Lineage) profile() string {
	return cmp.Or(l.params["required_profile"], l.params["preferred_profile"])
}

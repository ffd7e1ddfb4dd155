// Package bundle keeps a PEM file of current CRLs, for servers that check client certificates.
package bundle

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/state"
)

const (
	reader  = "reader"
	maxFile = 1 << 30
)

// Bundle is a file to keep.
type Bundle struct {
	Path string
	deploy.Access
	CAs    []*x509.Certificate // every list must be signed by one of these
	URLs   []string
	Of     []*x509.Certificate // certificates whose distribution points are wanted too; so are those of CAs
	Reload hook.Command
}

// Sources returns, for each list that belongs in the file, the URLs to try in order.
func (b Bundle) Sources() (sources [][]string) {
	add := func(urls ...string) {
		if len(urls) > 0 && !slices.ContainsFunc(sources, func(s []string) bool { return s[0] == urls[0] }) {
			sources = append(sources, urls)
		}
	}
	for _, url := range b.URLs {
		add(url)
	}
	for _, cert := range slices.Concat(b.Of, b.CAs) {
		if !pki.SelfSigned(cert) && pki.FindIssuer(cert, b.CAs) != nil {
			add(crl.URLs(cert)...)
		}
	}
	return sources
}

// Status is a bundle at one moment.
type Status struct {
	Path       string    `json:"path"`
	OK         bool      `json:"ok"`
	Lists      int       `json:"lists"`
	Expires    time.Time `json:"expires,omitzero"` // the first of its lists to
	RunningOut bool      `json:"running_out"`      // one has less than a third of its validity left
	Pending    bool      `json:"pending"`          // the file or its reader is behind
	Error      string    `json:"error,omitempty"`
}

// Look is the lists as they could be had.
type Look struct {
	Status
	Next time.Time // when to look again

	file deploy.File
	told state.Deployment
	err  error
}

// Look gets the lists from the cache, asking their servers if that is due or was last done before since.
func (b Bundle) Look(ctx context.Context, crls *crl.Cache, dir *state.Dir, since, now time.Time) *Look {
	l := &Look{Status: Status{Path: b.Path}, Next: now.Add(10 * time.Minute), file: deploy.File{Path: b.Path, Access: b.Access}}
	var seen []*crl.List
	sources := b.Sources()
	written, _ := bounded.ReadFile(b.Path, maxFile) // without it, there is nothing to go back from
	for _, urls := range sources {
		list, err := l.fetch(ctx, crls, b.CAs, urls, since)
		if list == nil {
			l.err = errors.Join(l.err, err)
			continue
		}
		list = b.latest(list, written, now)
		if l.Lists++; slices.ContainsFunc(seen, func(other *crl.List) bool { return slices.Equal(other.Raw, list.Raw) }) {
			continue
		}
		seen, l.Expires = append(seen, list), wait.Earlier(cmp.Or(l.Expires, list.NextUpdate), list.NextUpdate)
		l.file.Data = append(l.file.Data, encode(list)...)
		// Long before then, a newer one should have come. Once it has expired, servers refuse every client.
		if warn := list.NextUpdate.Add(-list.NextUpdate.Sub(list.ThisUpdate) / 3); now.Before(warn) {
			l.Next = wait.Earlier(l.Next, warn)
		} else {
			l.RunningOut = true
			l.err = errors.Join(l.err, fmt.Errorf("the CRL from %s runs out at %s, and then locks every client out", urls[0], text.Time(list.NextUpdate)), err)
		}
	}
	// Without one CA's list, servers refuse all its clients, so the last whole file is better.
	if l.Lists < len(sources) {
		l.file.Data = nil
	}
	var err error
	l.told, err = dir.Bundle(b.Path)
	l.Pending = l.file.Data == nil || !l.file.InPlace() || l.told.Targets[reader].Serial != l.digest()
	if l.err = errors.Join(l.err, err); l.err != nil {
		l.Error = l.err.Error()
	}
	l.Error, l.OK = cmp.Or(l.Error, l.told.Targets[reader].Error), l.err == nil && !l.Pending
	return l
}

func encode(list *crl.List) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: list.Raw})
}

// latest returns list, or a later and unexpired one that the file has: a mirror that lags must not let a client back in.
func (b Bundle) latest(list *crl.List, written []byte, now time.Time) *crl.List {
	if bytes.Contains(written, encode(list)) {
		return list
	}
	others, _ := crl.ParseAll(written) // a damaged file has no say
	for _, other := range others {
		if now.Before(other.NextUpdate) && slices.ContainsFunc(b.CAs, func(ca *x509.Certificate) bool { return other.Replaces(list, ca) }) {
			list = other
		}
	}
	return list
}

func (l *Look) fetch(ctx context.Context, crls *crl.Cache, cas []*x509.Certificate, urls []string, since time.Time) (best *crl.List, errs error) {
	for _, url := range urls {
		list, next, err := crls.Get(ctx, url, cas, since)
		if l.Next = wait.Earlier(l.Next, next); list != nil && list.IsDelta() {
			list, err = nil, errors.New("it is a delta CRL, which a server would take for the whole list")
		}
		if list != nil && (best == nil || list.ThisUpdate.After(best.ThisUpdate)) {
			best = list
		}
		if err == nil {
			return best, nil
		}
		errs = errors.Join(errs, fmt.Errorf("%s: %w", url, err))
	}
	return best, errs
}

func (l *Look) digest() string { return fmt.Sprintf("%.12x", sha256.Sum256(l.file.Data)) }

// Deliver writes the file and tells its reader, if that is pending. It returns what is wrong with the bundle.
func (b Bundle) Deliver(ctx context.Context, l *Look, dir *state.Dir) error {
	if !l.Pending || l.file.Data == nil || l.told.Targets == nil {
		return l.err
	}
	save := func(d state.Delivery) error {
		l.told.Targets[reader] = d
		return dir.SaveBundle(b.Path, l.told)
	}
	// A state directory that cannot be written must not keep a revocation from the server.
	unsaved := save(state.Delivery{})
	err := l.file.Write()
	if err == nil && len(b.Reload.Args) > 0 {
		if err = b.Reload.Run(ctx, "CERTLOOP_BUNDLE="+b.Path); err != nil {
			err = fmt.Errorf("reload: %w", err)
		}
	}
	if err != nil {
		return errors.Join(l.err, err, save(state.Delivery{Error: err.Error()}))
	}
	return errors.Join(l.err, cmp.Or(unsaved, save(state.Delivery{Serial: l.digest()})))
}

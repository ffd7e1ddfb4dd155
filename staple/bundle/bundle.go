// Package bundle keeps a PEM file of current CRLs, for servers that check client certificates.
// Before it writes one, it works out which clients such a server would admit with it.
package bundle

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/state"
)

const (
	// The names under which a bundle's state is kept.
	reader  = "reader"  // what the server has been given
	fetched = "fetched" // why the latest fetch failed
	foreign = "foreign" // which URLs then gave a list from none of the CAs

	maxFile = 1 << 30
)

// sourceKey is the name under which the state has a source's series of lists.
func sourceKey(urls []string) string { return "source " + urls[0] }

// missedKey is the name under which it has the revocations that a source gave only in a list of no use.
func missedKey(urls []string) string { return "missed " + urls[0] }

// Bundle is a PEM file of CRLs to keep current. The lists come from URLs, and from the distribution points of CAs and Of.
type Bundle struct {
	Path string
	deploy.Access
	CAs    []*x509.Certificate // every list must be signed by one of these
	URLs   []string
	Of     []*x509.Certificate // certificates whose distribution points are wanted too; so are those of CAs
	Reload hook.Command

	Reader       Reader           // empty means StrongSwan in a folder named x509crl, and else OpenSSL
	IgnoreDeltas bool             // the bundle is OK whatever the CAs' delta CRLs say
	Now          func() time.Time // the reader's clock; nil means the time that Look is given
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
	OK         bool      `json:"ok"` // its reader admits good clients, and refuses revoked ones
	Lists      int       `json:"lists"`
	Expires    time.Time `json:"expires,omitzero"` // the first of its lists to
	RunningOut bool      `json:"running_out"`      // one has less than a third of its validity left
	Pending    bool      `json:"pending"`          // the file or its reader is behind
	Error      string    `json:"error,omitempty"`
	Warning    string    `json:"warning,omitempty"` // why the latest fetch failed, while the earlier lists still serve
}

// Deliver writes the file and tells its reader, if that is pending. It returns what is wrong with the bundle.
func (b Bundle) Deliver(ctx context.Context, l *Look, dir *state.Dir) error {
	if l.file.Data == nil || l.told.Targets == nil {
		return l.err
	}
	l.notes[reader] = l.told.Targets[reader]
	known := maps.Equal(l.told.Targets, l.notes)
	l.told.Targets = l.notes
	if !l.Pending {
		if !known {
			_ = dir.SaveBundle(b.Path, l.told) // the next look tries again
		}
		return l.err
	}
	save := func(d state.Delivery) error {
		l.told.Targets[reader] = d
		return dir.SaveBundle(b.Path, l.told)
	}
	last := l.told.Targets[reader]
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
	done := deploy.AcceptChanges(state.Delivery{Serial: digest(l.file.Data)}, len(b.Reload.Args) > 0, l.file)
	if done.Warning != last.Warning {
		l.Altered = done.Warning
	}
	return errors.Join(l.err, cmp.Or(unsaved, save(done)))
}

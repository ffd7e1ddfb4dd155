package watch

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/crl"
)

// crlWatch holds one certificate, and the CAs above it, against the CRLs that they name. Its methods take nil.
type crlWatch struct {
	cache *crl.Cache
	entry *staple.Entry // nil without a staple
	log   *slog.Logger
	file  string
	links []*link // the leaf's first, if it names a CRL

	mu sync.Mutex // guards the links' results
}

// link is a certificate that names a CRL.
type link struct {
	query  crl.Query
	ca     string // its name, unless it is the leaf
	stop   func()
	result crl.Result // the latest
}

// linksOf returns the certificates in leaf's chain that name a CRL. leaf may be nil if it names none.
func (r *round) linksOf(leaf, issuer *x509.Certificate) (links []*link) {
	chain := append([]*x509.Certificate{leaf}, r.chainFrom(issuer)...)
	for n, cert := range chain[:len(chain)-1] {
		if cert == nil || len(crl.URLs(cert)) == 0 {
			continue
		}
		l := &link{query: crl.Query{Cert: cert, Issuer: chain[n+1], Anchor: chain[len(chain)-1], Others: r.signers}}
		if len(l.query.Signers()) == 0 {
			l.query.Anchor, l.query.Others = nil, nil // so that no check has to look through them again
		}
		if n > 0 {
			l.ca = pki.Subject(cert)
		}
		links = append(links, l)
	}
	return links
}

// rewatchCRLs returns s, or a copy with a new watch if the CAs and CRL signers in the files now give it other links.
func (r *round) rewatchCRLs(s *stapled) *stapled {
	if s.issuer == nil {
		return s
	}
	var old []*link
	if s.crls != nil {
		old = s.crls.links
	}
	links := r.linksOf(s.cert, s.issuer)
	same := func(a, b *link) bool {
		return a.query.Cert.Equal(b.query.Cert) && slices.EqualFunc(a.query.Others, b.query.Others, (*x509.Certificate).Equal)
	}
	if slices.EqualFunc(old, links, same) {
		return s
	}
	s.crls.stop()
	renewed := *s
	renewed.crls = r.watchCRLs(s, links)
	return &renewed
}

// watchCRLs returns nil if there are no links.
func (r *round) watchCRLs(s *stapled, links []*link) *crlWatch {
	if len(links) == 0 {
		return nil
	}
	watch := &crlWatch{cache: r.CRLs, entry: s.entry, log: r.Logger, file: s.path, links: links}
	for _, l := range watch.links {
		if r.ReadOnly {
			// Nothing will run in the background, and such a follower's cache makes no request.
			watch.note(l, r.CRLs.CheckWithSigners(context.Background(), l.query))
		}
		l.stop = r.CRLs.Watch(l.query, func(result crl.Result) { watch.note(l, result) })
	}
	return watch
}

// chainFrom returns issuer and the CAs above it, as far as any of the files has them.
func (r *round) chainFrom(issuer *x509.Certificate) []*x509.Certificate {
	issuer = r.intern(issuer)
	if r.above[issuer] == nil {
		r.above[issuer], _ = pki.Chain(issuer, r.signers) // it need not reach a root
	}
	return r.above[issuer]
}

// essentials copies what a CRL is matched against. A whole certificate is several times that size, and there may be very many.
func essentials(cert *x509.Certificate) *x509.Certificate {
	small := &x509.Certificate{SerialNumber: cert.SerialNumber, RawIssuer: bytes.Clone(cert.RawIssuer), IsCA: cert.IsCA}
	for _, e := range cert.Extensions {
		switch e.Id.String() {
		case "2.5.29.18", "2.5.29.31", "2.5.29.46": // the issuer's other names, distribution points, deltas
			small.Extensions = append(small.Extensions, pkix.Extension{Id: e.Id, Value: bytes.Clone(e.Value)})
		}
	}
	return small
}

func (w *crlWatch) stop() {
	if w == nil {
		return
	}
	for _, l := range w.links {
		l.stop()
	}
}

func forGood(r crl.Result) bool { return r.Status == crl.Revoked && r.Until.IsZero() }

// note takes in a result. A leaf that is revoked for good loses its staple, whatever its responder says.
func (w *crlWatch) note(l *link, r crl.Result) {
	w.mu.Lock()
	last := l.result
	if !forGood(last) {
		l.result = r
	}
	w.mu.Unlock()
	if forGood(last) {
		return
	}
	if forGood(r) && l.ca == "" && w.entry != nil {
		w.entry.MarkRevoked()
	}
	switch r.Status {
	case last.Status:
	case crl.Revoked:
		w.log.Warn("a certificate has been revoked", "file", w.file, "error", l.describe(r))
	case crl.Unavailable:
		w.log.Warn("no usable CRL", "file", w.file, "error", l.describe(r))
	}
}

// describe says what is wrong by a result that is not Good.
func (l *link) describe(r crl.Result) string {
	subject := "the certificate"
	if l.ca != "" {
		subject = fmt.Sprintf("its issuer %q", l.ca)
	}
	switch r.Status {
	case crl.Revoked:
		return fmt.Sprintf("%s is revoked (%s), says the CRL %s", subject, pki.ReasonName(r.Reason), r.Source)
	case crl.Unavailable:
		return fmt.Sprintf("no usable CRL for %s: %s", subject, r.Why)
	}
	return "the CRL for " + subject + " has not been fetched yet"
}

// refresh asks for each list that was last fetched before since, and fails if one could not be had.
func (w *crlWatch) refresh(ctx context.Context, since time.Time) (err error) {
	if w == nil {
		return nil
	}
	for _, l := range w.links {
		q := l.query
		q.Since = since
		r := w.cache.CheckWithSigners(ctx, q)
		w.note(l, r)
		if r.Status == crl.Unavailable {
			err = errors.Join(err, errors.New(l.describe(r)))
		} else if r.FetchError != "" {
			err = errors.Join(err, errors.New(r.FetchError))
		}
	}
	return err
}

// worst returns the first link that is revoked, or else the first that is not known to be good, or else the first.
func (w *crlWatch) worst() (*link, crl.Result) {
	w.mu.Lock()
	defer w.mu.Unlock()
	i := slices.IndexFunc(w.links, func(l *link) bool { return l.result.Status == crl.Revoked })
	if i < 0 {
		i = max(0, slices.IndexFunc(w.links, func(l *link) bool { return l.result.Status != crl.Good }))
	}
	return w.links[i], w.links[i].result
}

// revocation fails if the CRLs have the certificate or one of its issuers.
func (w *crlWatch) revocation() error {
	if w == nil {
		return nil
	}
	if l, r := w.worst(); r.Status == crl.Revoked {
		return errors.New(l.describe(r))
	}
	return nil
}

// addCRLs adds what the CRLs say to a status.
func (s *stapled) addCRLs(status *staple.Status) {
	if s.crlErr != nil {
		status.CRL, status.CRLError = string(crl.Unavailable), "its CRL cannot be checked: "+s.crlErr.Error()
	}
	if s.crls == nil {
		return
	}
	l, r := s.crls.worst()
	if l.ca == "" {
		status.Serial = pki.Serial(l.query.Cert)
	}
	status.CRL, status.CRLExpires = string(cmp.Or(r.Status, crl.Unavailable)), r.Until
	if r.Status != crl.Good {
		status.CRLError = l.describe(r)
	}
	if r.Status == crl.Revoked {
		status.State, status.Reason, status.RevokedAt, status.InvalidAt = staple.Revoked, pki.ReasonName(r.Reason), r.RevokedAt, r.InvalidAt
	}
}

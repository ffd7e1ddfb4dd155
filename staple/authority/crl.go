package authority

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha1"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"net/http"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

const crlTimeout = 40 * time.Second

var errNoKey = errors.New("a CRL needs the CA's own key, and this authority has only a delegate's")

type signedCRL struct {
	der     []byte
	edition Edition
	checked time.Time
}

// CRL returns the current CRL in DER. Its number is the edition's, so all nodes agree on it, and it only rises.
// Without any change, a new one is made when a seventh of its validity has passed.
func (a *Authority) CRL(ctx context.Context) ([]byte, error) {
	c, err := a.currentCRL(ctx)
	return c.der, err
}

func (a *Authority) currentCRL(ctx context.Context) (signedCRL, error) {
	if a.o.Key == nil {
		return signedCRL{}, errNoKey
	}
	ctx, cancel := context.WithTimeout(ctx, crlTimeout)
	defer cancel()
	if err := a.index.catchUp(ctx); err != nil {
		return signedCRL{}, err
	}
	if err := a.signingCRL.Lock(ctx); err != nil {
		return signedCRL{}, err
	}
	defer a.signingCRL.Unlock()
	now := time.Now()
	if a.crl != nil && now.Sub(a.crl.checked) < editionLife {
		return *a.crl, nil
	}
	edition, err := a.o.Store.Edition(ctx, a.issuer, now.Add(-a.o.CRLValidity/7))
	if err == nil && (a.crl == nil || edition != a.crl.edition) {
		err = a.signCRL(ctx)
	}
	if err != nil {
		return signedCRL{}, fmt.Errorf("make the CRL: %w", err)
	}
	a.crl.checked = now
	return *a.crl, nil
}

func (a *Authority) signCRL(ctx context.Context) error {
	// A list from a store that has lost revocations would have the highest number, and replace every client's.
	if err := errors.Join(a.index.refresh(ctx), a.checkInventory(ctx)); err != nil {
		return err
	}
	list, edition, err := a.o.Store.List(ctx, a.issuer)
	if err != nil {
		return err
	}
	// A server whose clock is behind ours would refuse every client until the list's thisUpdate.
	backdate := min(ocspmsg.Skew, a.o.CRLValidity/10)
	template := &x509.RevocationList{
		Number:     big.NewInt(edition.Number),
		ThisUpdate: edition.Since.Add(-backdate),
		NextUpdate: edition.Since.Add(a.o.CRLValidity),
	}
	for _, r := range list {
		entry := x509.RevocationListEntry{SerialNumber: r.Serial, RevocationTime: r.At, ReasonCode: r.Reason}
		if !r.InvalidAt.IsZero() {
			value, err := asn1.MarshalWithParams(r.InvalidAt.UTC(), "generalized")
			if err != nil {
				return err
			}
			entry.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 24}, Value: value}}
		}
		template.RevokedCertificateEntries = append(template.RevokedCertificateEntries, entry)
	}
	// crypto/x509 insists on two extensions that a CA made with "openssl req" may lack, and then may do without.
	issuer := *a.o.Issuer
	if issuer.KeyUsage == 0 {
		issuer.KeyUsage = x509.KeyUsageCRLSign
	}
	if len(issuer.SubjectKeyId) == 0 {
		sum := sha1.Sum(pki.PublicKeyBits(issuer.RawSubjectPublicKeyInfo))
		issuer.SubjectKeyId = sum[:]
	}
	der, err := x509.CreateRevocationList(rand.Reader, template, &issuer, a.o.Key)
	if err == nil {
		a.crl = &signedCRL{der: der, edition: edition}
	}
	return err
}

func (a *Authority) serveCRL(w http.ResponseWriter, r *http.Request, asPEM bool) {
	c, err := a.currentCRL(r.Context())
	w.Header().Set("Cache-Control", "no-cache")
	switch {
	case errors.Is(err, errNoKey):
		http.Error(w, err.Error(), http.StatusNotFound)
		return
	case err != nil:
		a.complain(err)
		http.Error(w, "the CRL is not available", http.StatusServiceUnavailable)
		return
	}
	body, kind := c.der, "application/pkix-crl"
	if asPEM {
		body, kind = pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: c.der}), "application/x-pem-file"
	}
	// Weak, because each node's signature differs.
	w.Header().Set("ETag", fmt.Sprintf(`W/"%d"`, c.edition.Number))
	w.Header().Set("Content-Type", kind)
	r.Header.Del("Range")
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
}

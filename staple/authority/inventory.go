package authority

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/model"
)

// Issued is a certificate that a CA is known to have issued. It may be revoked.
type Issued = model.Issued

// Inventory is a Store that also holds what each CA has issued.
type Inventory interface {
	Store
	// GetIssued returns nil for a serial that the issuer is not known to have used.
	GetIssued(ctx context.Context, issuer string, serial *big.Int) (*Issued, error)
	// ListIssued returns all certificates of an issuer, in any order.
	ListIssued(ctx context.Context, issuer string) ([]Issued, error)
	// AddIssued stores certificates, in place of any with the same serials, and starts a new edition.
	AddIssued(ctx context.Context, issuer string, certs ...Issued) error
}

var (
	errNoInventory   = errors.New("to know what was issued, an authority needs a store that is an Inventory")
	errNothingIssued = errors.New("no certificate of this CA is known, so the database is new or has been lost: " +
		"restore it, or import the CA's index.txt or its certificates")
)

// checkInventory fails if an empty store is the only record of what was issued. A CRL cannot say "unknown",
// and one made from a lost store would make every certificate good.
func (a *Authority) checkInventory(ctx context.Context) error {
	if !a.o.OnlyIssued || a.o.Index != "" {
		return nil
	}
	// One certificate is proof enough, and looking it up is cheaper than listing all.
	if serial := a.knownSerial.Load(); serial != nil {
		cert, err := a.inventory.GetIssued(ctx, a.issuer, serial)
		if cert != nil || err != nil {
			return err
		}
	}
	certs, err := a.inventory.ListIssued(ctx, a.issuer)
	if err != nil {
		return err
	}
	if len(certs) == 0 {
		return errNothingIssued
	}
	a.knownSerial.Store(certs[0].Serial)
	return nil
}

// Describe returns a certificate as an Inventory holds it.
func Describe(cert *x509.Certificate) Issued {
	name := pki.Subject(cert)
	if cert.Subject.CommonName == "" && len(cert.DNSNames) == 0 && len(cert.EmailAddresses) > 0 {
		name = text.Line(cert.EmailAddresses[0])
	}
	return Issued{Serial: cert.SerialNumber, Name: name, Subject: indexSubject(cert), Expires: cert.NotAfter}
}

// indexSubject writes a certificate's subject as parseSubject returns it from an index.
func indexSubject(cert *x509.Certificate) string {
	labels := map[string]string{
		"2.5.4.3": "CN", "2.5.4.4": "SN", "2.5.4.5": "serialNumber", "2.5.4.6": "C", "2.5.4.7": "L", "2.5.4.8": "ST",
		"2.5.4.10": "O", "2.5.4.11": "OU", "2.5.4.41": "name", "2.5.4.42": "GN", "1.2.840.113549.1.9.1": "emailAddress",
		"0.9.2342.19200300.100.1.1": "UID", "0.9.2342.19200300.100.1.25": "DC",
	}
	var subject strings.Builder
	for _, part := range cert.Subject.Names {
		label, known := labels[part.Type.String()]
		if !known {
			label = part.Type.String()
		}
		fmt.Fprintf(&subject, "/%s=%v", label, part.Value)
	}
	return text.Line(subject.String())
}

// Import copies an index into a store, and returns how many of its revocations changed anything.
// It takes nothing back, so an index that is out of date does no harm.
func (x *Index) Import(ctx context.Context, store Inventory, issuer string) (changed int, err error) {
	return x.copyTo(ctx, store, issuer, false)
}

// copyTo writes only what the store lacks. With endHolds, it also releases a certificate that an earlier
// version of the index had on hold, and this one has not.
func (x *Index) copyTo(ctx context.Context, store Inventory, issuer string, endHolds bool) (changed int, err error) {
	// Revocations go first: a certificate that is stored without its revocation is good.
	changed, err = x.copyRevocations(ctx, store, issuer)
	if err != nil {
		return changed, err
	}
	list, err := store.ListIssued(ctx, issuer)
	if err != nil {
		return changed, err
	}
	stored := make(map[string]Issued, len(list))
	for _, cert := range list {
		stored[serialKey(cert.Serial)] = cert
	}
	var news []Issued
	for _, cert := range x.Issued {
		old, known := stored[serialKey(cert.Serial)]
		switch holdEnded := old.HeldByIndex && !cert.HeldByIndex; {
		case holdEnded && endHolds:
			if err := store.Release(ctx, issuer, cert.Serial); err != nil && !errors.Is(err, ErrNotOnHold) {
				return changed, err
			}
		case holdEnded:
			cert.HeldByIndex = true
		}
		if !known || old.Subject != cert.Subject || old.HeldByIndex != cert.HeldByIndex {
			news = append(news, cert)
		}
	}
	return changed, store.AddIssued(ctx, issuer, news...)
}

func (x *Index) copyRevocations(ctx context.Context, store Store, issuer string) (changed int, err error) {
	list, _, err := store.List(ctx, issuer)
	if err != nil {
		return 0, err
	}
	stored := make(map[string]Revocation, len(list))
	for _, r := range list {
		stored[serialKey(r.Serial)] = r
	}
	news := slices.DeleteFunc(slices.Clone(x.Revoked), func(r Revocation) bool {
		old, known := stored[serialKey(r.Serial)]
		return known && old.Reason == r.Reason && old.InvalidAt.Equal(r.InvalidAt)
	})
	return store.Add(ctx, issuer, news...)
}

func serialKey(serial *big.Int) string { return serial.Text(16) }

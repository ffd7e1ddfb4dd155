package crl

import (
	"bytes"
	"crypto/x509"
	"iter"
	"math/big"
	"sort"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"github.com/certloop/certloop/internal/pki"
)

// Entry is a certificate's listing.
type Entry struct {
	RevokedAt time.Time
	Reason    int       // an RFC 5280 code
	InvalidAt time.Time // the invalidity date, or zero
}

// Len is the number of entries.
func (l *List) Len() int { return l.index.count }

// Lookup finds the entry of a serial number that the list's own issuer gave out. Of several entries, one that is
// no mere hold counts. It does not allocate, unless the list is indirect or the serial negative.
func (l *List) Lookup(serial *big.Int) (found Entry, ok bool) { return l.lookUp(l.issuer, serial) }

func (l *List) lookUpFor(cert *x509.Certificate) (Entry, bool) {
	return l.lookUp(cert.RawIssuer, cert.SerialNumber)
}

func (l *List) lookUp(issuer []byte, serial *big.Int) (found Entry, ok bool) {
	var buffer [64]byte
	want := serialBytes(serial, buffer[:])
	x := &l.index
	for at := x.home(want); x.slots[at] != 0; at = x.next(at) {
		offset := x.slots[at] - 1
		e := x.entryAt(offset)
		// A positive serial also matches its bytes without the sign byte, but a negative one only itself.
		if !bytes.Equal(magnitude(e.serial), want) || serial.Sign() < 0 && e.serial[0] < 0x80 || !l.isAbout(offset, issuer) {
			continue
		}
		if !ok || found.Reason == pki.RemoveFromCRL || !pki.Temporary(e.reason) && found.Reason == pki.Hold {
			found, ok = e.parse(), true
		}
	}
	return found, ok
}

// serialBytes returns a serial as the index has it, in buffer if that is large enough.
func serialBytes(serial *big.Int, buffer []byte) []byte {
	if serial.Sign() < 0 {
		size := new(big.Int).Not(serial).BitLen()/8 + 1
		twosComplement := new(big.Int).Lsh(big.NewInt(1), uint(8*size))
		return twosComplement.Add(twosComplement, serial).Bytes()
	}
	if serial.BitLen() > 8*len(buffer) {
		return serial.Bytes()
	}
	return magnitude(serial.FillBytes(buffer))
}

func (x *index) entryAt(offset uint32) (e rawEntry) {
	s := cryptobyte.String(x.entries[offset:])
	e.read(&s) // it was read when the index was built
	return e
}

func (e *rawEntry) parse() Entry {
	return Entry{RevokedAt: pki.TimeIn(e.revokedAt), Reason: e.reason, InvalidAt: pki.TimeIn(e.invalidAt)}
}

// isAbout reports whether the entry at offset is about one of this issuer's certificates. An entry's
// certificateIssuer holds for the entries after it too (RFC 5280, section 5.3.3).
func (l *List) isAbout(offset uint32, issuer []byte) bool {
	x := &l.index
	n := sort.Search(len(x.issuerChanges), func(i int) bool { return x.issuerChanges[i] > offset })
	if n == 0 {
		return pki.SameName(l.issuer, issuer)
	}
	return namesIn(x.entryAt(x.issuerChanges[n-1]).issuer).has(directoryName(issuer))
}

// Entries returns every serial number with its entry, in the list's order.
func (l *List) Entries() iter.Seq2[*big.Int, Entry] {
	return func(yield func(*big.Int, Entry) bool) {
		for s := cryptobyte.String(l.index.entries); !s.Empty(); {
			var e rawEntry
			if !e.read(&s) || !yield(new(big.Int).SetBytes(e.serial), e.parse()) {
				return
			}
		}
	}
}

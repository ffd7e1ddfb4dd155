package crl

import (
	"bytes"
	"errors"
	"hash/maphash"
	"math"
	"math/big"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/certloop/certloop/internal/pki"
)

// The DER content of the entry extensions' identifiers.
const (
	oidReason            = "\x55\x1d\x15"
	oidHoldInstruction   = "\x55\x1d\x17"
	oidInvalidityDate    = "\x55\x1d\x18"
	oidCertificateIssuer = "\x55\x1d\x1d"
)

// index is a hash table of offsets into the entries' DER: eight bytes an entry, and nothing for the collector to scan.
type index struct {
	entries []byte
	slots   []uint32 // an offset plus one, or 0
	seed    maphash.Seed
	count   int
}

// Entry is a certificate's listing.
type Entry struct {
	RevokedAt time.Time
	Reason    int       // an RFC 5280 code
	InvalidAt time.Time // the invalidity date, or zero
}

// rawEntry is an entry whose times have not been parsed.
type rawEntry struct {
	serial, revokedAt, invalidAt cryptobyte.String
	reason                       int
	foreign, critical            bool
}

// magnitude drops a serial's leading zeros. A CA that has written one without its sign byte,
// or with too many, still means that certificate.
func magnitude(serial []byte) []byte {
	for len(serial) > 0 && serial[0] == 0 {
		serial = serial[1:]
	}
	return serial
}

// take is ReadASN1 with a short cut for less than 128 bytes, which nearly every entry and all its parts are.
func take(s, content *cryptobyte.String, tag asn1.Tag) bool {
	if b := *s; len(b) >= 2 && b[0] == byte(tag) && b[1] < 0x80 && int(b[1]) <= len(b)-2 {
		end := 2 + int(b[1])
		*content, *s = b[2:end], b[end:]
		return true
	}
	return s.ReadASN1(content, tag)
}

func (e *rawEntry) read(list *cryptobyte.String) bool {
	var s, date, extensions cryptobyte.String
	if !take(list, &s, asn1.SEQUENCE) || !take(&s, &e.serial, asn1.INTEGER) {
		return false
	}
	dated, tag := s, asn1.UTCTime
	if s.PeekASN1Tag(asn1.GeneralizedTime) {
		tag = asn1.GeneralizedTime
	}
	if !take(&s, &date, tag) {
		return false
	}
	if e.revokedAt = dated[:len(dated)-len(s)]; !s.Empty() && (!take(&s, &extensions, asn1.SEQUENCE) || !s.Empty()) {
		return false
	}
	for e.serial = magnitude(e.serial); !extensions.Empty(); {
		var ext, id, value cryptobyte.String
		var critical bool
		if !take(&extensions, &ext, asn1.SEQUENCE) || !take(&ext, &id, asn1.OBJECT_IDENTIFIER) ||
			ext.PeekASN1Tag(asn1.BOOLEAN) && !ext.ReadASN1Boolean(&critical) || !take(&ext, &value, asn1.OCTET_STRING) {
			return false
		}
		switch string(id) {
		case oidReason:
			if !value.ReadASN1Enum(&e.reason) {
				return false
			}
		case oidInvalidityDate:
			e.invalidAt = value
		case oidCertificateIssuer:
			e.foreign = true
		case oidHoldInstruction:
		default:
			e.critical = e.critical || critical
		}
	}
	return true
}

func (l *List) buildIndex(entries cryptobyte.String) error {
	x := &l.index
	var entry cryptobyte.String
	for s := entries; !s.Empty(); x.count++ {
		if !take(&s, &entry, asn1.SEQUENCE) || uint64(len(entries)) >= math.MaxUint32 {
			return errMalformed
		}
	}
	x.entries, x.slots, x.seed = entries, make([]uint32, 2*x.count+1), maphash.MakeSeed()
	// Hashing a batch before placing it lets the table's cache misses overlap.
	var batch [64]struct{ offset, home uint32 }
	for s := entries; !s.Empty(); {
		n := 0
		for ; n < len(batch) && !s.Empty(); n++ {
			var e rawEntry
			if batch[n].offset = uint32(len(entries) - len(s)); !e.read(&s) {
				return errMalformed
			}
			if batch[n].home = x.home(e.serial); e.foreign {
				l.unusable = errIndirect
			} else if e.critical {
				l.unusable = errors.New("an entry has an unknown critical extension")
			}
		}
		for _, b := range batch[:n] {
			if !x.place(b.home, b.offset) {
				return errors.New("the CRL lists one serial number again and again")
			}
		}
	}
	return nil
}

func (x *index) home(serial []byte) uint32 {
	return uint32(maphash.Bytes(x.seed, serial) >> 32 * uint64(len(x.slots)) >> 32)
}

// At half load, a run this long comes only from repeated serials, which would make indexing quadratic.
const maxRun = 2000

func (x *index) place(at, offset uint32) bool {
	for range maxRun {
		if x.slots[at] == 0 {
			x.slots[at] = offset + 1
			return true
		}
		at = x.next(at)
	}
	return false
}

func (x *index) next(at uint32) uint32 {
	if at++; int(at) == len(x.slots) {
		return 0
	}
	return at
}

// Len is the number of entries.
func (l *List) Len() int { return l.index.count }

// Lookup finds a serial number's entry, without allocating. Of several, one that is no mere hold counts.
func (l *List) Lookup(serial *big.Int) (found Entry, ok bool) {
	var buffer [64]byte
	want := buffer[:]
	if serial.BitLen() > 8*len(buffer) {
		want = make([]byte, (serial.BitLen()+7)/8)
	}
	want = magnitude(serial.FillBytes(want))
	x := &l.index
	for at := x.home(want); x.slots[at] != 0; at = x.next(at) {
		var e rawEntry
		if s := cryptobyte.String(x.entries[x.slots[at]-1:]); e.read(&s) && bytes.Equal(e.serial, want) && (!ok || pki.Temporary(found.Reason)) {
			found, ok = Entry{pki.TimeIn(e.revokedAt), e.reason, pki.TimeIn(e.invalidAt)}, true
		}
	}
	return found, ok
}

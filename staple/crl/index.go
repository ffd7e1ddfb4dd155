package crl

import (
	"bytes"
	"errors"
	"hash/maphash"
	"math"
	"slices"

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

	issuerChanges []uint32 // the offsets of the entries that name another certificateIssuer than the one before
}

// rawEntry is an entry whose times have not been parsed.
type rawEntry struct {
	serial, revokedAt, invalidAt cryptobyte.String
	issuer                       cryptobyte.String // its certificateIssuer, or nil
	reason                       int
	critical, unknownCritical    bool // of any extension but certificateIssuer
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
	if !take(list, &s, asn1.SEQUENCE) || !take(&s, &e.serial, asn1.INTEGER) || len(e.serial) == 0 {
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
	for !extensions.Empty() {
		var ext, id, value cryptobyte.String
		var critical bool
		if !take(&extensions, &ext, asn1.SEQUENCE) || !take(&ext, &id, asn1.OBJECT_IDENTIFIER) ||
			ext.PeekASN1Tag(asn1.BOOLEAN) && !pki.ReadBoolean(&ext, &critical) || !take(&ext, &value, asn1.OCTET_STRING) {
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
			e.issuer = value
			continue
		case oidHoldInstruction:
		default:
			e.unknownCritical = e.unknownCritical || critical
		}
		e.critical = e.critical || critical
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
			offset := uint32(len(entries) - len(s))
			if !e.read(&s) {
				return errMalformed
			}
			batch[n].offset, batch[n].home = offset, x.home(magnitude(e.serial))
			if e.critical || e.issuer != nil {
				l.noteExtensions(&e, offset)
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

// noteExtensions notes what an entry's extensions mean for the entries after it, and for the whole list.
func (l *List) noteExtensions(e *rawEntry, offset uint32) {
	l.rareCritical = l.rareCritical || e.critical
	if e.unknownCritical && l.unusable == nil {
		l.unusable = errors.New("an entry has an unknown critical extension")
	}
	x := &l.index
	if n := len(x.issuerChanges); e.issuer == nil || n > 0 && bytes.Equal(x.entryAt(x.issuerChanges[n-1]).issuer, e.issuer) {
		return
	}
	x.issuerChanges = append(x.issuerChanges, offset)
	switch {
	case l.unusable != nil:
	case !l.scope.indirect:
		l.unusable = errors.New("an entry names a certificateIssuer, but the CRL is not marked as indirect")
	case !slices.ContainsFunc(namesIn(e.issuer), func(n generalName) bool { return n.tag == tagDirectory }):
		l.unusable = errors.New("an entry's certificateIssuer has no distinguished name")
	}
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

package tlsa

import (
	"crypto"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/x509"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/state"
)

// The first two fields of a record: its usage and its selector. Mail servers ignore usages 0 and 1 (RFC 7672, section 3.1.3).
const (
	serverKey         = "3 1"
	serverCertificate = "3 0"
	issuerKey         = "2 1"
	issuerCertificate = "2 0"
)

// Credential is what a server presents. Chain is empty for a key that has no certificate yet.
type Credential struct {
	Key   crypto.PublicKey
	Chain []*x509.Certificate
}

func encodeKey(key crypto.PublicKey) []byte {
	der, _ := x509.MarshalPKIXPublicKey(key) // each key here has been parsed or generated, so it can be encoded
	return der
}

func digestOf(key crypto.PublicKey) string { return fmt.Sprintf("%x", sha256.Sum256(encodeKey(key))) }

// digestRecord is the record with a digest of data that counts in this set. Beside a record with SHA-512,
// clients ignore those of the same kind with SHA-256 (RFC 7671, section 9).
func digestRecord(set state.TLSASet, kind string, data []byte) string {
	all := slices.AppendSeq(slices.Clone(set.Partial), maps.Keys(set.Records))
	if slices.ContainsFunc(all, func(record string) bool { return strings.HasPrefix(record, kind+" 2 ") }) {
		return fmt.Sprintf("%s 2 %x", kind, sha512.Sum512(data))
	}
	return fmt.Sprintf("%s 1 %x", kind, sha256.Sum256(data))
}

// recordsFor lists every record by which a client would accept c.
func recordsFor(set state.TLSASet, c Credential) (records []string) {
	add := func(kind string, data []byte) {
		records = append(records, digestRecord(set, kind, data), fmt.Sprintf("%s 0 %x", kind, data))
	}
	add(serverKey, encodeKey(c.Key))
	for n, cert := range c.Chain {
		if n == 0 {
			add(serverCertificate, cert.Raw)
			continue
		}
		add(issuerKey, cert.RawSubjectPublicKeyInfo)
		add(issuerCertificate, cert.Raw)
	}
	return records
}

// acceptedFrom returns the time from which every client accepts c, if all name servers have a record for it.
func acceptedFrom(set state.TLSASet, c Credential) (from time.Time, found bool) {
	for _, record := range recordsFor(set, c) {
		at, ok := set.Records[record]
		if ok && (!found || at.Before(from)) {
			from, found = at, true
		}
	}
	return from, found
}

func isEmpty(set state.TLSASet) bool { return len(set.Records)+len(set.Partial) == 0 }

package bundle

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/staple/crl"
)

// list is a complete CRL that one of the CAs has signed, and that servers can use.
type list struct {
	*crl.List
	ca   *x509.Certificate
	from string // its URL, or the file's path
}

// adopt fails unless l is such a list.
func (b Bundle) adopt(l *crl.List, from string) (*list, error) {
	err := errors.New("it is from none of the configured CAs")
	for _, ca := range b.CAs {
		if l.CheckSignatureFrom(ca) != nil {
			continue
		}
		if err = l.CheckPlain(ca); err == nil {
			return &list{l, ca, from}, nil
		}
	}
	return nil, err
}

func encode(l *crl.List) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: l.Raw})
}

// current is strict, as servers are: they allow for no difference between clocks.
func (l *list) current(now time.Time) bool {
	return !now.Before(l.ThisUpdate) && now.Before(l.NextUpdate)
}

func (l *list) is(other *list) bool { return bytes.Equal(l.Raw, other.Raw) }

// sameSeries reports whether one list is meant to replace the other.
func (l *list) sameSeries(other *list) bool {
	return bytes.Equal(l.Scope(), other.Scope()) && other.CheckSignatureFrom(l.ca) == nil
}

// series is a digest that lists of one series share.
func (l *list) series() string {
	return digest(slices.Concat(l.ca.RawSubjectPublicKeyInfo, l.ca.RawSubject, l.Scope()))
}

func (l *list) isAboutClients() bool { return l.CoversPlainly(standIn(l.ca, l.Point()).cert) }

func (l *list) revokes(serial *big.Int) bool {
	entry, listed := l.Lookup(serial)
	return listed && entry.Reason != pki.RemoveFromCRL
}

// names reports whether the list says itself that it belongs at this URL.
func (l *list) names(url string) bool {
	return slices.Contains(crl.URLs(standIn(l.ca, l.Point()).cert), url)
}

// readFile returns the usable lists in the file as it is. A damaged or forged one has no say.
// Lists that are known already are not parsed again, since they can be large.
func (b Bundle) readFile(data []byte, known []*list) (lists []*list) {
	for _, l := range known {
		if before, after, found := bytes.Cut(data, encode(l.List)); found {
			lists, data = append(lists, l), slices.Concat(before, after)
		}
	}
	others, _ := crl.ParseAll(data)
	for _, other := range others {
		if l, err := b.adopt(other, b.Path); err == nil {
			lists = append(lists, l)
		}
	}
	return lists
}

// best returns the latest current list in l's series. Without a current one, it returns l, or nil if l is dated ahead.
// So neither a mirror that lags lets a client back in, nor a CA with a fast clock locks one out.
func best(l *list, others []*list, now time.Time) (found *list) {
	for _, other := range append([]*list{l}, others...) {
		if other.current(now) && l.sameSeries(other) && (found == nil || other.Replaces(found.List, l.ca)) {
			found = other
		}
	}
	if found == nil && !now.Before(l.ThisUpdate) {
		return l
	}
	return found
}

// difference describes the entries of news that a server which has only these lists gets wrong. It is empty if there are none.
func difference(news *crl.List, has []*list) string {
	return differenceSince(news, has, time.Time{})
}

// overtaken is difference for a list that is older than l, by its number or its date. Most of what only it has is over:
// holds that have ended, and certificates that have expired. But a CA that has been restored from a backup,
// or whose clock has been put right, gives such a list with revocations that are new.
func overtaken(older *crl.List, l *list) string {
	return differenceSince(older, []*list{l}, l.ThisUpdate)
}

// differenceSince passes over what was revoked before since. A revocation for good may be that of a clock that was fast.
func differenceSince(news *crl.List, has []*list, since time.Time) string {
	const fastClock = 5 * time.Minute
	var first string
	count := 0
	for serial, entry := range news.Entries() {
		if entry.RevokedAt.Before(since) && (pki.Temporary(entry.Reason) || entry.RevokedAt.Before(since.Add(-fastClock))) {
			continue
		}
		revoked := entry.Reason != pki.RemoveFromCRL
		if revoked == slices.ContainsFunc(has, func(l *list) bool { return l.revokes(serial) }) {
			continue
		}
		if count++; count == 1 && revoked {
			first = "the revocation of serial " + pki.Hex(serial)
		} else if count == 1 {
			first = "the release of serial " + pki.Hex(serial)
		}
	}
	if count > 1 {
		return fmt.Sprintf("%s and %d more", first, count-1)
	}
	return first
}

func errOvertaken(missed, url string) error {
	return fmt.Errorf("%s is only in the CRL from %s, which has a lower number or an earlier date than the one in use\n"+
		"  have the CA publish one that is later by both", missed, url)
}

// unheard fails if a list that is being served has revocations which the reader of the file would not see.
func unheard(l *list, served []*list, clients []client, file []*list, now time.Time) error {
	var instead []*list
	for _, c := range clients {
		if l.CheckSignatureFrom(c.ca) != nil || !l.CoversPlainly(c.cert) {
			continue
		}
		chosen := c.choose(file, now)
		if chosen == nil || chosen.is(l) || slices.Contains(instead, chosen) {
			continue
		}
		// Two URLs that are at odds may be two parts of one CRL. Otherwise the server has gone back to an earlier list.
		if !chosen.Replaces(l.List, l.ca) || slices.ContainsFunc(served, chosen.is) {
			instead = append(instead, chosen)
		} else if missed := overtaken(l.List, chosen); missed != "" {
			return errOvertaken(missed, l.from)
		}
	}
	if len(instead) == 0 {
		return nil
	}
	missed := difference(l.List, instead)
	switch {
	case missed == "":
		return nil
	case now.Before(l.ThisUpdate):
		return fmt.Errorf("%s waits until %s, the date of the CRL from %s, before which servers refuse that CRL: check both clocks", missed, text.Time(l.ThisUpdate), l.from)
	}
	return fmt.Errorf("the server would miss %s in the CRL from %s: it reads one CRL for each client, and takes that from %s", missed, l.from, instead[0].from)
}

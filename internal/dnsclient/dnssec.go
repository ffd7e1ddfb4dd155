package dnsclient

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
)

const dnssecAdvice = "sign the zone again, or correct or remove its DS record at the registrar"

func hasSignatures(reply *dns.Msg) bool {
	return reply.AuthenticatedData || slices.ContainsFunc(slices.Concat(reply.Answer, reply.Ns), func(rr dns.RR) bool {
		return rr.Header().Rrtype == dns.TypeRRSIG
	})
}

// checkSignatures verifies the records of an answer, if the zone must be signed. A resolver would do that better,
// but would also cache them. It checks only the last link of the chain of trust, and no proof of absence.
func (r Resolver) checkSignatures(ctx context.Context, found answer, name string, kind uint16) error {
	if !found.direct {
		return nil
	}
	zone := found.zone
	digests := r.delegationSigners(ctx, zone)
	if !zone.secure && len(digests) == 0 {
		return nil
	}
	question := Question(zone.Name, dns.TypeDNSKEY, false)
	question.IsEdns0().SetDo()
	replies, err := askAny(ctx, zone.authorities(), question)
	if err != nil {
		return err
	}
	keys := recordsAt(replies[0].Answer, zone.Name, dns.TypeDNSKEY)
	if !zone.secure && !signedBy(replies[0].Answer, zone.Name, dns.TypeDNSKEY, vouchedFor(keys, digests)) {
		return failure(ErrDNSSEC, "DNSSEC is broken: the keys of %s have no valid signature by a key that its DS record names; %s", zone.Name, dnssecAdvice)
	}
	for _, reply := range found.replies {
		// The CNAME that a DNAME makes has no signature.
		if len(recordsAt(reply.Answer, name, kind)) == 0 || len(Values(reply.Answer, dns.TypeDNAME)) > 0 {
			continue
		}
		if !signedBy(reply.Answer, name, kind, keys) {
			return failure(ErrDNSSEC, "DNSSEC is broken: the name server %s has no valid signature for the %s records at %s; the zone must be signed again after each change",
				reply.server, dns.TypeToString[kind], name)
		}
	}
	return nil
}

// delegationSigners returns the zone's DS records, for a zone that the resolver has not validated.
// It is empty if there are none that can be checked here, or if the zone above cannot be asked.
func (r Resolver) delegationSigners(ctx context.Context, zone Zone) (digests []*dns.DS) {
	if zone.secure || zone.Name == "" {
		return nil
	}
	above, err := r.lookUp(ctx, parent(zone.Name), parent(zone.Name), dns.TypeSOA, askAny)
	if err != nil {
		return nil
	}
	replies, err := askAny(ctx, above.zone.authorities(), Question(zone.Name, dns.TypeDS, false))
	if err != nil {
		return nil
	}
	for _, rr := range recordsAt(replies[0].Answer, zone.Name, dns.TypeDS) {
		digest, ok := rr.(*dns.DS)
		if ok && slices.Contains([]uint8{dns.SHA256, dns.SHA384}, digest.DigestType) {
			digests = append(digests, digest)
		}
	}
	return digests
}

// vouchedFor returns the keys that one of the digests names.
func vouchedFor(keys []dns.RR, digests []*dns.DS) []dns.RR {
	return slices.DeleteFunc(slices.Clone(keys), func(rr dns.RR) bool {
		key, ok := rr.(*dns.DNSKEY)
		return !ok || !slices.ContainsFunc(digests, func(digest *dns.DS) bool {
			own := key.ToDS(digest.DigestType)
			return own != nil && strings.EqualFold(own.Digest, digest.Digest)
		})
	})
}

// signedBy reports whether the records of one name and type have a current signature by one of the keys.
// A signature whose algorithm is unknown here gets the benefit of the doubt.
func signedBy(records []dns.RR, name string, kind uint16, keys []dns.RR) bool {
	set := recordsAt(records, name, kind)
	for _, rr := range recordsAt(records, name, dns.TypeRRSIG) {
		signature, ok := rr.(*dns.RRSIG)
		if !ok || signature.TypeCovered != kind || !signature.ValidityPeriod(time.Now()) {
			continue
		}
		for _, rr := range keys {
			key, ok := rr.(*dns.DNSKEY)
			if !ok {
				continue
			}
			err := signature.Verify(key, set)
			if err == nil || errors.Is(err, dns.ErrAlg) {
				return true
			}
		}
	}
	return false
}

package nameserver

import (
	"encoding/binary"

	"github.com/miekg/dns"
)

// Queries are read and replies written by hand, without allocating: going through dns.Msg halves the rate.

const (
	headerSize = 12
	optSize    = 11
	plainSize  = 512
	ednsSize   = 1232 // fits any path without fragments
	tcpSize    = 65535

	flagResponse      = 1 << 15
	flagsOpcode       = 0xf << 11
	flagAuthoritative = 1 << 10
	flagTruncated     = 1 << 9
	flagRecursion     = 1 << 8
	flagUnchecked     = 1 << 4
	flagDNSSECOK      = 1 << 15 // in the OPT record

	pointer = 0xc000
)

// query is a parsed question.
type query struct {
	name        []byte // lower case, dotted, without a final dot; in buffer
	kind, class uint16
	end         int // of the question in the packet; headerSize if it has none

	edns     bool
	version  uint8
	size     int
	dnssecOK bool

	buffer [255]byte
}

func uint16At(b []byte, at int) uint16 { return binary.BigEndian.Uint16(b[at:]) }

// parse reads a packet that has a whole header, and reports whether it is well-formed.
func (q *query) parse(p []byte) bool {
	q.name, q.end, q.edns = q.buffer[:0], headerSize, false
	at := headerSize
	switch uint16At(p, 4) {
	case 0:
	case 1:
		if at = q.parseName(p); at < 0 || at+4 > len(p) {
			return false
		}
		q.kind, q.class = uint16At(p, at), uint16At(p, at+2)
		at += 4
		q.end = at
	default:
		return false
	}
	before := int(uint16At(p, 6)) + int(uint16At(p, 8))
	for n := range before + int(uint16At(p, 10)) {
		owner := at
		if at = skipName(p, at); at < 0 || at+10 > len(p) {
			return false
		}
		end := at + 10 + int(uint16At(p, at+8))
		if end > len(p) {
			return false
		}
		if uint16At(p, at) == dns.TypeOPT {
			if q.edns || n < before || p[owner] != 0 {
				return false
			}
			q.edns, q.size, q.version, q.dnssecOK = true, int(uint16At(p, at+2)), p[at+5], uint16At(p, at+6)&flagDNSSECOK != 0
			if q.version == 0 && !wholeOptions(p[at+10:end]) {
				return false
			}
		}
		at = end
	}
	return at == len(p)
}

// parseName returns where the question's name ends, or -1.
func (q *query) parseName(p []byte) int {
	for at := headerSize; at < len(p); {
		n := int(p[at])
		if at++; n == 0 {
			return at
		}
		if n > 63 || at+n > len(p) || at+n-headerSize > 254 {
			return -1
		}
		if len(q.name) > 0 {
			q.name = append(q.name, '.')
		}
		for _, c := range p[at : at+n] {
			if 'A' <= c && c <= 'Z' {
				c += 'a' - 'A'
			} else if c == '.' {
				c = 0 // a dot inside a label must not pass for the end of one
			}
			q.name = append(q.name, c)
		}
		at += n
	}
	return -1
}

func skipName(p []byte, at int) int {
	for at < len(p) {
		switch n := int(p[at]); {
		case n == 0:
			return at + 1
		case n >= 0xc0:
			return at + 2
		case n > 63:
			return -1
		default:
			at += 1 + n
		}
	}
	return -1
}

func wholeOptions(data []byte) bool {
	for len(data) >= 4 && 4+int(uint16At(data, 2)) <= len(data) {
		data = data[4+int(uint16At(data, 2)):]
	}
	return len(data) == 0
}

// reply is a response under construction.
type reply struct {
	out                              []byte
	flags                            uint16
	rcode                            int
	answers, authorities, additional int
}

// record starts a record whose owner is the name at an offset in the reply. size bytes of data must follow.
func (r *reply) record(owner int, kind uint16, ttl uint32, size int) {
	r.out = binary.BigEndian.AppendUint16(r.out, uint16(pointer|owner))
	r.out = binary.BigEndian.AppendUint16(r.out, kind)
	r.out = binary.BigEndian.AppendUint16(r.out, dns.ClassINET)
	r.out = binary.BigEndian.AppendUint32(r.out, ttl)
	r.out = binary.BigEndian.AppendUint16(r.out, uint16(size))
}

func (r *reply) answer(s static) {
	r.record(headerSize, s.kind, s.ttl, len(s.data))
	r.out = append(r.out, s.data...)
	r.answers++
}

// truncate drops every record, which sends the client to TCP.
func (r *reply) truncate(q *query) {
	r.out, r.answers, r.authorities, r.additional = r.out[:q.end], 0, 0, 0
	r.flags |= flagTruncated
}

// finish adds the OPT record and fills in the header.
func (r *reply) finish(q *query) []byte {
	if q.edns {
		var flags byte
		if q.dnssecOK {
			flags = flagDNSSECOK >> 8
		}
		r.out = append(r.out, 0, 0, byte(dns.TypeOPT), ednsSize>>8, ednsSize&0xff, byte(r.rcode>>4), 0, flags, 0, 0, 0)
		r.additional++
	}
	for i, field := range [...]int{int(r.flags) | r.rcode&0xf, min(q.end-headerSize, 1), r.answers, r.authorities, r.additional} {
		binary.BigEndian.PutUint16(r.out[2+2*i:], uint16(field))
	}
	return r.out
}

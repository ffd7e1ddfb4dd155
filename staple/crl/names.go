package crl

import (
	"slices"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/certloop/certloop/internal/pki"
)

// The tags of the forms of a GeneralName that have more than one spelling.
const (
	tagEmail     = 0x81
	tagDNS       = 0x82
	tagDirectory = 0xa4
	tagURI       = 0x86
)

// generalName is a name of any form (RFC 5280, section 4.2.1.6).
type generalName struct {
	tag     asn1.Tag
	content []byte
}

type generalNames []generalName

func directoryName(der []byte) generalName { return generalName{tagDirectory, der} }

// equal compares as RFC 5280, section 7, does.
func (n generalName) equal(other generalName) bool {
	if n.tag != other.tag {
		return false
	}
	if n.tag == tagDirectory {
		return pki.SameName(n.content, other.content)
	}
	return n.folded() == other.folded()
}

// folded has those parts of the name in lower case whose case does not matter.
func (n generalName) folded() string {
	name := string(n.content)
	switch n.tag {
	case tagDNS:
		return strings.ToLower(name)
	case tagEmail:
		mailbox, host, _ := strings.Cut(name, "@")
		return mailbox + "@" + strings.ToLower(host)
	case tagURI:
		if scheme, rest, ok := strings.Cut(name, "://"); ok {
			host, path, _ := strings.Cut(rest, "/")
			return strings.ToLower(scheme+"://"+host) + "/" + path
		}
	}
	return name
}

func (names generalNames) has(name generalName) bool { return slices.ContainsFunc(names, name.equal) }

func (names generalNames) hasAny(others generalNames) bool {
	return slices.ContainsFunc(others, names.has)
}

// readNames reads the content of a GeneralNames.
func readNames(s cryptobyte.String) (names generalNames, ok bool) {
	for !s.Empty() {
		var name generalName
		if !s.ReadAnyASN1((*cryptobyte.String)(&name.content), &name.tag) {
			return nil, false
		}
		names = append(names, name)
	}
	return names, len(names) > 0
}

// namesIn reads an extension whose value is a GeneralNames. It returns nil if the value is something else.
func namesIn(value cryptobyte.String) generalNames {
	if !value.ReadASN1(&value, asn1.SEQUENCE) {
		return nil
	}
	names, _ := readNames(value)
	return names
}

// readPointName reads a DistributionPointName: full names, or a name relative to that of the CRL's issuer.
func readPointName(s cryptobyte.String, crlIssuer []byte) (generalNames, bool) {
	var choice cryptobyte.String
	var tag asn1.Tag
	if !s.ReadAnyASN1(&choice, &tag) {
		return nil, false
	}
	if tag == pki.Explicit(0) {
		return readNames(choice)
	}
	parent := cryptobyte.String(crlIssuer)
	if tag != pki.Explicit(1) || !parent.ReadASN1(&parent, asn1.SEQUENCE) {
		return nil, false
	}
	var b cryptobyte.Builder
	b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddBytes(parent)
		b.AddASN1(asn1.SET, func(b *cryptobyte.Builder) { b.AddBytes(choice) })
	})
	return generalNames{directoryName(b.BytesOrPanic())}, true
}

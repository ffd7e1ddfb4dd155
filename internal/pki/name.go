package pki

import (
	"bytes"
	"crypto/x509/pkix"
	encasn1 "encoding/asn1"
	"encoding/binary"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/certloop/certloop/internal/text"
)

// The string types that cryptobyte has no name for.
const (
	tagVisibleString   = 26
	tagUniversalString = 28
	tagBMPString       = 30
)

// attribute is one part of a distinguished name, such as CN=example.
type attribute struct {
	id    []byte // the whole OBJECT IDENTIFIER element
	tag   asn1.Tag
	value []byte
}

// readName reads a distinguished name: a sequence of sets of attributes.
func readName(der cryptobyte.String) (name [][]attribute, ok bool) {
	if !der.ReadASN1(&der, asn1.SEQUENCE) {
		return nil, false
	}
	for !der.Empty() {
		var set cryptobyte.String
		if !der.ReadASN1(&set, asn1.SET) {
			return nil, false
		}
		var attributes []attribute
		for !set.Empty() {
			var pair, id, value cryptobyte.String
			var tag asn1.Tag
			if !set.ReadASN1(&pair, asn1.SEQUENCE) || !pair.ReadASN1Element(&id, asn1.OBJECT_IDENTIFIER) || !pair.ReadAnyASN1(&value, &tag) {
				return nil, false
			}
			attributes = append(attributes, attribute{id, tag, value})
		}
		name = append(name, attributes)
	}
	return name, true
}

// text decodes the value. It reports false for a type that is no string.
func (a attribute) text() (string, bool) {
	var runes []rune
	switch a.tag {
	case asn1.UTF8String:
		return strings.ToValidUTF8(string(a.value), "\uFFFD"), true
	case asn1.PrintableString, asn1.IA5String, asn1.T61String, tagVisibleString:
		for _, b := range a.value {
			runes = append(runes, rune(b))
		}
	case tagBMPString:
		var units []uint16
		for rest := a.value; len(rest) >= 2; rest = rest[2:] {
			units = append(units, binary.BigEndian.Uint16(rest))
		}
		runes = utf16.Decode(units)
	case tagUniversalString:
		for rest := a.value; len(rest) >= 4; rest = rest[4:] {
			runes = append(runes, rune(binary.BigEndian.Uint32(rest)))
		}
	default:
		return "", false
	}
	return string(runes), true
}

// NameKey returns a string that is the same for all spellings of a distinguished name:
// in any string type, case and spacing (RFC 5280, section 7.1).
func NameKey(der []byte) string {
	name, ok := readName(der)
	if !ok {
		return "?" + string(der)
	}
	var key strings.Builder
	for _, set := range name {
		var parts []string
		for _, a := range set {
			value, isText := a.text()
			if isText {
				value = "=" + strings.ToLower(strings.Join(strings.Fields(value), " "))
			} else {
				value = "#" + string(a.value)
			}
			parts = append(parts, string(a.id)+strconv.Quote(value))
		}
		slices.Sort(parts)
		key.WriteString("/" + strings.Join(parts, "+"))
	}
	return key.String()
}

// SameName reports whether two distinguished names are spellings of one.
func SameName(a, b []byte) bool { return bytes.Equal(a, b) || NameKey(a) == NameKey(b) }

// NameText writes a distinguished name for a person.
func NameText(der []byte) string {
	var name pkix.RDNSequence
	if _, err := encasn1.Unmarshal(nameInUTF8(der), &name); err != nil {
		return "a malformed name"
	}
	return text.Line(name.String())
}

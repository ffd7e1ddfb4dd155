// Package text reads text files as editors save them, and makes values fit for messages.
package text

import (
	"bytes"
	"strings"
	"time"
	"unicode"

	utf "golang.org/x/text/encoding/unicode"
)

// Decode returns a text file as UTF-8 with LF line ends and no byte-order mark.
// UTF-16 is recognised by its mark, or by the zero byte beside a first ASCII character.
func Decode(data []byte) []byte {
	if order, ok := utf16Order(data); ok {
		if decoded, err := utf.UTF16(order, utf.UseBOM).NewDecoder().Bytes(data); err == nil {
			data = decoded
		}
	}
	// Marks also turn up at the start of a line where files were joined.
	data = bytes.TrimLeft(data, "\ufeff")
	data = bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n"))
	data = bytes.ReplaceAll(data, []byte("\r"), []byte("\n"))
	return bytes.ReplaceAll(data, []byte("\n\ufeff"), []byte("\n"))
}

func utf16Order(data []byte) (utf.Endianness, bool) {
	switch {
	case len(data) < 2:
	case data[0] == 0xff && data[1] == 0xfe, data[0] != 0 && data[1] == 0:
		return utf.LittleEndian, true
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0 && data[1] != 0:
		return utf.BigEndian, true
	}
	return utf.LittleEndian, false
}

const (
	maxLine  = 600
	maxLink  = 4000
	maxLinks = 4 // beyond maxLine
)

// Line makes outside text safe to print: one line of bounded length, without control characters.
// A link is of no use in part, so links stay whole, also in the part that is cut.
func Line(s string) string {
	var kept []string
	length, links := 0, 0
	for word := range strings.FieldsSeq(Printable(s)) {
		isLink := len(word) <= maxLink && strings.Contains(word, "://")
		switch room := maxLine - length; {
		case len(word) <= room:
			kept = append(kept, word)
		case isLink && links < maxLinks:
			kept = append(kept, word)
			links++
		case room > 0:
			kept = append(kept, strings.ToValidUTF8(word[:room], "")+"...")
		case !strings.HasSuffix(kept[len(kept)-1], "..."):
			kept = append(kept, "...")
		}
		length += len(word) + 1
	}
	return strings.Join(kept, " ")
}

// Printable puts a space in the place of each control character.
func Printable(s string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return ' '
		}
		return r
	}, s)
}

// Time is how messages write a time.
func Time(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// IsBase64URL reports whether s has only characters of the URL-safe base64 alphabet.
func IsBase64URL(s string) bool {
	return strings.Trim(s, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_") == ""
}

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

const maxLine = 600

// Line makes outside text safe to print: one line of bounded length, without control characters.
func Line(s string) string {
	var b strings.Builder
	for _, r := range s {
		if b.Len() >= maxLine {
			b.WriteString("...")
			break
		}
		if !unicode.IsPrint(r) {
			r = ' '
		}
		b.WriteRune(r)
	}
	return strings.Join(strings.Fields(b.String()), " ")
}

// Time is how messages write a time.
func Time(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// IsBase64URL reports whether s has only characters of the URL-safe base64 alphabet.
func IsBase64URL(s string) bool {
	return strings.Trim(s, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_") == ""
}

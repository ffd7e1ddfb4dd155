package harness

import (
	"strings"

	"golang.org/x/text/encoding/unicode"
)

// Spellings are the ways in which editors save one and the same text.
func Spellings() map[string]func(string) []byte {
	crlf := strings.NewReplacer("\n", "\r\n").Replace
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) func(string) []byte {
		return func(s string) []byte {
			encoded, _ := unicode.UTF16(order, bom).NewEncoder().Bytes([]byte(crlf(s)))
			return encoded
		}
	}
	return map[string]func(string) []byte{
		"plain":                 func(s string) []byte { return []byte(s) },
		"no final newline":      func(s string) []byte { return []byte(strings.TrimSpace(s)) },
		"blank lines":           func(s string) []byte { return []byte("\n" + s + "\n\n") },
		"CRLF":                  func(s string) []byte { return []byte(crlf(s)) },
		"byte-order mark":       func(s string) []byte { return []byte("\ufeff" + s) },
		"UTF-16":                utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16, big-endian":    utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16 without a mark": utf16(unicode.LittleEndian, unicode.IgnoreBOM),
	}
}

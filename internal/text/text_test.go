package text

import (
	"strings"
	"testing"
	"unicode/utf8"
)

func TestLine(t *testing.T) {
	link := "https://ca.test/unpause?jwt=" + strings.Repeat("x", 410)
	words := func(n int) string { return strings.Repeat("word ", n) }
	for name, test := range map[string]struct{ in, want string }{
		"nothing":                  {" \n", ""},
		"control characters":       {"red \x1b[31m\r\nforged\u202e line", "red [31m forged line"},
		"just fits":                {strings.Repeat("x", 600), strings.Repeat("x", 600)},
		"one long word":            {strings.Repeat("x", 601), strings.Repeat("x", 600) + "..."},
		"cut inside a character":   {"x" + strings.Repeat("é", 400), "x" + strings.Repeat("é", 299) + "..."},
		"many words":               {words(500), words(120) + "..."},
		"a link across the limit":  {words(60) + link + " and more", words(60) + link + " ..."},
		"a link beyond the limit":  {words(500) + link, words(120) + "... " + link},
		"a link in brackets":       {words(60) + "(" + link + ").", words(60) + "(" + link + ")."},
		"a link in capitals":       {words(60) + strings.ToUpper(link), words(60) + strings.ToUpper(link)},
		"too many links":           {words(120) + strings.Repeat(link+" ", 50), words(120) + strings.Repeat(link+" ", 4) + "..."},
		"too long to be any link":  {link + strings.Repeat("x", 5000), (link + strings.Repeat("x", 600))[:600] + "..."},
		"a link glued to the text": {strings.Repeat("x", 590) + ":" + link, strings.Repeat("x", 590) + ":" + link},
	} {
		got := Line(test.in)
		if got != test.want || !utf8.ValidString(got) {
			t.Errorf("%s: got %q, want %q", name, got, test.want)
		}
		// An error passes through several layers, and each may call Line.
		if strings.Count(Line("step 6: "+got), link) < min(strings.Count(got, link), 1) {
			t.Errorf("%s: a second pass has lost the link", name)
		}
	}
}

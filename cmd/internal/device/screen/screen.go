// Package screen lays a device's status out for a terminal of 80 columns.
package screen

import (
	"cmp"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/term"

	"github.com/certloop/certloop/internal/text"
)

const width = 80

// tone is the colour of a word, by what it means.
type tone string

const (
	plain     tone = ""
	good      tone = "32"
	attention tone = "33"
	bad       tone = "1;31"
	faint     tone = "2"
)

// cell is text in one colour.
type cell struct {
	text string
	tone tone
}

// Screen collects lines.
type Screen struct {
	colour bool
	out    strings.Builder
}

// For returns a screen that uses colour if w is a terminal, and NO_COLOR does not forbid it.
func For(w io.Writer) *Screen {
	f, isFile := w.(*os.File)
	return &Screen{colour: isFile && term.IsTerminal(int(f.Fd())) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"}
}

func (s *Screen) String() string { return s.out.String() }

func (s *Screen) paint(c cell) string {
	if !s.colour || c.tone == plain {
		return c.text
	}
	return "\x1b[" + string(c.tone) + "m" + c.text + "\x1b[0m"
}

// gap starts a new block.
func (s *Screen) gap() {
	if s.out.Len() > 0 {
		s.out.WriteString("\n")
	}
}

// paragraph writes text after lead, wrapped and indented by indent. Lines that text indents stay indented.
// A word that is longer than a line, such as a link or a path, stays whole, so that it can be copied.
func (s *Screen) paragraph(lead cell, indent int, c cell) {
	prefix, used := s.paint(lead), length(lead.text)
	for line := range strings.Lines(c.text) {
		margin := strings.Repeat(" ", indent)
		if prefix == "" || used == 0 {
			prefix, used = margin, indent
		}
		if strings.HasPrefix(line, " ") {
			margin, prefix, used = margin+"  ", prefix+"  ", used+2
		}
		var words []string
		for _, word := range wordsOf(text.Printable(line)) {
			if used+length(word) > width && used > len(margin) {
				s.line(prefix + s.paint(cell{strings.Join(words, " "), c.tone}))
				prefix, used, words = margin, len(margin), nil
			}
			words = append(words, word)
			used += length(word) + 1
		}
		s.line(prefix + s.paint(cell{strings.Join(words, " "), c.tone}))
		prefix = ""
	}
}

// wordsOf counts a DNS record that is to be added as one word, since a zone file takes it only on one line.
func wordsOf(line string) []string {
	const advice = "add the record: "
	before, record, found := strings.Cut(line, advice)
	if !found {
		return strings.Fields(line)
	}
	return append(strings.Fields(before+advice), strings.TrimSpace(record))
}

func (s *Screen) line(text string) { s.out.WriteString(strings.TrimRight(text, " ") + "\n") }

func length(s string) int { return utf8.RuneCountInString(s) }

// row is a table's row, and what is said below it.
type row struct {
	cells []cell
	below string
}

// table aligns the rows under a header. A name that is too long for the first column gets a line of its own.
func (s *Screen) table(header []string, rows []row) {
	if len(rows) == 0 {
		return
	}
	var heading row
	for _, title := range header {
		heading.cells = append(heading.cells, cell{title, faint})
	}
	rows = append([]row{heading}, rows...)
	widths := columnWidths(rows)
	s.gap()
	for _, r := range rows {
		var line strings.Builder
		for n, c := range r.cells {
			c.text = cmp.Or(text.Line(c.text), "-")
			if length(c.text) > widths[n] {
				s.line(s.paint(cell{shortened(c.text, width), c.tone}))
				c.text = ""
			}
			line.WriteString(s.paint(c) + strings.Repeat(" ", widths[n]-length(c.text)+2))
		}
		s.line(line.String())
		if r.below != "" {
			s.paragraph(cell{}, 2, cell{r.below, faint})
		}
	}
}

// columnWidths gives the first column what the others leave, or less if no name that fits there needs it.
func columnWidths(rows []row) []int {
	widths, left := make([]int, len(rows[0].cells)), width
	for n := len(widths) - 1; n >= 0; n-- {
		for _, r := range rows {
			if need := length(text.Line(r.cells[n].text)); n > 0 || need <= left {
				widths[n] = max(widths[n], need)
			}
		}
		left -= widths[n] + 2
	}
	return widths
}

// shortened keeps the end of a path, which says the most.
func shortened(path string, most int) string {
	if runes := []rune(path); len(runes) > most {
		return "..." + string(runes[len(runes)-most+3:])
	}
	return path
}

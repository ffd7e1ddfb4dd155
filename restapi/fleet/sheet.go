package fleet

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/model"
)

const nameHeading = "name"

// sheetRow is a row of a factory's file that is not empty.
type sheetRow struct {
	line   int
	name   string
	labels model.Labels
}

// readSheet reads CSV as spreadsheets save it.
func readSheet(data []byte) (rows []sheetRow, found mistakes) {
	reader, err := openSheet(data)
	if err != nil {
		return nil, mistakes{{0, err}}
	}
	var headings []string
	for {
		cells, line, err := nextRow(reader)
		switch {
		case errors.Is(err, io.EOF) && len(rows)+len(found) == 0:
			return nil, mistakes{{0, invalid("expected a row of headings, such as name,site, and then a row for each device")}}
		case errors.Is(err, io.EOF):
			return rows, found
		case err != nil:
			return rows, append(found, mistake{line, err})
		case len(rows)+len(found) == maxRows:
			return nil, mistakes{{0, invalid("the file has more than %d devices: split it", maxRows)}}
		case headings == nil:
			headings, err = readHeadings(cells)
			if err != nil {
				return nil, mistakes{{line, err}}
			}
		case sameHeadings(cells, headings): // files have been joined
		default:
			row, err := readRow(headings, cells, line)
			if err != nil {
				found.add(line, err)
			} else {
				rows = append(rows, row)
			}
		}
	}
}

func openSheet(data []byte) (*csv.Reader, error) {
	if len(data) > MaxCSV {
		return nil, invalid("the file is larger than %d MiB: split it", MaxCSV>>20)
	}
	if bytes.HasPrefix(data, []byte("PK\x03\x04")) || bytes.HasPrefix(data, []byte("\xd0\xcf\x11\xe0")) {
		return nil, invalid("this is a workbook or an archive: save the sheet as CSV")
	}
	// Old programs end a file with Ctrl-Z.
	data = bytes.TrimRight(text.Decode(data), "\x1a\x00")
	// Which of the many older encodings it is cannot be told, and a guess would garble labels.
	for n, line := range bytes.Split(data, []byte("\n")) {
		if !utf8.Valid(line) {
			return nil, invalid(`line %d is not UTF-8 or UTF-16: save the file as "CSV UTF-8"`, n+1)
		}
	}
	separator, data := findSeparator(data)
	reader := csv.NewReader(bytes.NewReader(data))
	reader.Comma = separator
	reader.FieldsPerRecord = -1
	reader.TrimLeadingSpace = separator != '\t'
	return reader, nil
}

// findSeparator goes by Excel's line "sep=;", which it blanks, or else by the headings, which can hold no separator.
func findSeparator(data []byte) (rune, []byte) {
	const separators = ",;\t|"
	first, _, _ := bytes.Cut(data, []byte("\n"))
	if named, ok := strings.CutPrefix(strings.ToLower(strings.Trim(string(first), `" `)), "sep="); ok && named != "" && strings.Contains(separators, named[:1]) {
		return rune(named[0]), data[len(first):]
	}
	for line := range bytes.Lines(data) {
		headings := bytes.TrimSpace(line)
		if len(bytes.Trim(headings, separators+`" `)) == 0 {
			continue
		}
		if at := bytes.IndexAny(headings, separators); at >= 0 {
			return rune(headings[at]), data
		}
		if bytes.ContainsRune(line, '\t') {
			return '\t', data
		}
		break
	}
	return ',', data
}

// nextRow returns the next row that is not empty, without the space around its cells.
func nextRow(reader *csv.Reader) (cells []string, line int, err error) {
	for {
		cells, err = reader.Read()
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			return nil, bad.StartLine, invalid(`%s; a cell with a " in it must be in quotes, and have that " doubled`, bad.Err)
		}
		if err != nil {
			return nil, 0, err
		}
		for n := range cells {
			cells[n] = norm.NFC.String(strings.TrimSpace(cells[n]))
		}
		if slices.ContainsFunc(cells, func(cell string) bool { return cell != "" }) {
			line, _ = reader.FieldPos(0)
			return cells, line, nil
		}
	}
}

var keyPart = regexp.MustCompile(`[\pL\pN][\pL\pM\pN_./-]*`)

// keyOf makes "Serial number" into serial_number, and "Weight (kg)" into weight_kg. A heading without a letter or digit stays.
func keyOf(heading string) string {
	return cmp.Or(strings.Join(keyPart.FindAllString(strings.ToLower(heading), -1), "_"), heading)
}

func sameHeadings(cells, headings []string) bool {
	return slices.EqualFunc(cells, headings, func(cell, heading string) bool { return keyOf(cell) == heading })
}

// readHeadings returns a key for each column, or "" for one without a heading.
func readHeadings(cells []string) (headings []string, err error) {
	if !slices.ContainsFunc(cells, func(cell string) bool { return keyOf(cell) == nameHeading }) {
		return nil, invalid("expected headings, one of which is %q; the others are the keys of labels, and no title may stand above them", nameHeading)
	}
	for _, cell := range cells {
		key := keyOf(cell)
		if key == "" {
			headings = append(headings, "")
			continue
		}
		if _, err := checkKey(key); err != nil {
			return nil, err
		}
		if slices.Contains(headings, key) {
			return nil, invalid("two columns have the heading %q", key)
		}
		// Labels are shown to all who may look, and these would clash with the columns of the result.
		if slices.Contains([]string{"code", "code_id", "domain", "expires"}, key) {
			return nil, invalid("the heading %q is one of the result's: rename or remove the column", key)
		}
		headings = append(headings, key)
	}
	return headings, nil
}

func readRow(headings, cells []string, line int) (sheetRow, error) {
	row := sheetRow{line: line, labels: model.Labels{}}
	for n, cell := range cells {
		switch {
		case cell == "":
		case n >= len(headings) || headings[n] == "":
			return row, invalid("column %d has a value and no heading", n+1)
		case headings[n] == nameHeading:
			row.name = cell
		default:
			row.labels[headings[n]] = strings.Join(strings.Fields(cell), " ") // a cell may have several lines
		}
	}
	if row.name == "" {
		return row, invalid("the name is missing")
	}
	return row, nil
}

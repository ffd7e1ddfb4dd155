package fleet

import (
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/db"
	"github.com/certloop/certloop/state/model"
)

// MaxCSV is the size, in bytes, of the largest file that CodesFromCSV takes.
const MaxCSV = 8 << 20

const (
	// All of a file is one transaction, which publishing has to wait for.
	maxRows       = 10_000
	shownMistakes = 20
)

// CodesFromCSV makes a code for each row of a spreadsheet, or none. The first row has the headings: "name", and a key
// for each column of labels. The request gives Life, Reuse and labels for all rows. An error names the lines at fault.
func (f *Fleet) CodesFromCSV(ctx context.Context, actor string, data []byte, each model.CodeRequest) ([]model.EnrolmentCode, error) {
	if each.Name != "" || each.Uses > 1 {
		return nil, invalid("each row gives a name, and its code can be used once")
	}
	common, err := checkLabels(each.Labels)
	if err != nil {
		return nil, err
	}
	rows, found := readSheet(data)
	var requests []model.CodeRequest
	lines := map[string]int{}
	for _, row := range rows {
		r := each
		r.Name, r.Labels = row.name, maps.Clone(common)
		maps.Copy(r.Labels, row.labels)
		r, err := f.checkRequest(r)
		if err == nil && lines[r.Name] != 0 {
			err = invalid("the name %q is also on line %d", r.Name, lines[r.Name])
		}
		if err != nil {
			found.add(row.line, err)
			continue
		}
		lines[r.Name] = row.line
		requests = append(requests, r)
	}
	if len(found) > 0 {
		return nil, found.summary()
	}
	codes, err := f.store.NewCodes(ctx, actor, requests)
	if refused, ok := errors.AsType[db.NameErrors](err); ok {
		for name, reason := range refused {
			found.add(lines[name], notFree(name, reason))
		}
		return nil, found.summary()
	}
	for _, code := range codes {
		f.auditCode(ctx, actor, "made an enrolment code", code)
	}
	return codes, err
}

type mistake struct {
	line int // 0 for the whole file
	err  error
}

type mistakes []mistake

func (m *mistakes) add(line int, err error) { *m = append(*m, mistake{line, err}) }

// summary is ErrConflict if every mistake is, and ErrInvalid otherwise.
func (m mistakes) summary() error {
	slices.SortStableFunc(m, func(a, b mistake) int { return a.line - b.line })
	kind, lines := ErrConflict, []string{"no code was made"}
	for n, one := range m {
		if !errors.Is(one.err, ErrConflict) {
			kind = ErrInvalid
		}
		switch {
		case n == shownMistakes:
			lines = append(lines, fmt.Sprintf("and %d more", len(m)-n))
		case n > shownMistakes:
		case one.line == 0:
			lines = append(lines, one.err.Error())
		default:
			lines = append(lines, fmt.Sprintf("line %d: %s", one.line, one.err))
		}
	}
	return refusal{kind, strings.Join(lines, "\n  ")}
}

// WriteCSV writes new codes for a spreadsheet, in UTF-8, with a column for each label.
func (f *Fleet) WriteCSV(w io.Writer, codes []model.EnrolmentCode) error {
	seen := model.Labels{}
	for _, c := range codes {
		maps.Copy(seen, c.Labels)
	}
	keys := slices.Sorted(maps.Keys(seen))
	rows := [][]string{append([]string{"name", "domain", "code", "code_id", "expires"}, keys...)}
	for _, c := range codes {
		row := []string{c.Name, f.nameOf(c.Name), c.Code, c.ID, text.Time(c.Expires)}
		if c.Name == "" {
			row[1] = ""
		}
		for _, key := range keys {
			row = append(row, c.Labels[key])
		}
		rows = append(rows, row)
	}
	for _, row := range rows {
		for n := range row {
			row[n] = defuse(row[n])
		}
	}
	return csv.NewWriter(w).WriteAll(rows)
}

// defuse puts an apostrophe before what a spreadsheet would run as a formula. That is also what follows a semicolon
// or a tab, since a spreadsheet that splits rows there does not see the quotes of a file with commas.
func defuse(cell string) string {
	var out strings.Builder
	atStart := true
	for _, r := range cell {
		if atStart && strings.ContainsRune("=+-@＝＋－＠", r) {
			out.WriteByte('\'')
		}
		out.WriteRune(r)
		atStart = strings.ContainsRune(";\t\r\n", r) || atStart && (r == '"' || unicode.IsSpace(r))
	}
	return out.String()
}

package fleet

import (
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state/db"
	"github.com/certloop/certloop/state/model"
)

func newFleet(t *testing.T) (*Fleet, *h.Buffer) {
	store, log := testpki.Must(db.Open(t.Context(), filepath.Join(t.TempDir(), "db"))), new(h.Buffer)
	t.Cleanup(func() { _ = store.Close() })
	reserved := []string{"ns1.dev.test", "_sip._tcp.phones.dev.test", "kitchen.elsewhere.test"}
	return New(Options{Store: store, Zone: "dev.test", Reserved: reserved, Logger: slog.New(slog.NewTextHandler(log, nil))}), log
}

func enrol(t *testing.T, f *Fleet, name string) {
	code := testpki.Must(f.NewCode(t.Context(), "ann", model.CodeRequest{Name: name}))
	testpki.Must(f.options.Store.Enrol(t.Context(), db.Enrolment{Code: code.Code, Secret: name}))
}

func refused(t *testing.T, err, kind error, parts ...string) {
	t.Helper()
	h.Fails(t, err, parts...)
	h.Equal(t, fmt.Sprint(err, " is ", kind), errors.Is(err, kind), true)
}

func TestNames(t *testing.T) {
	t.Parallel()
	f, _ := newFleet(t)
	try := func(r model.CodeRequest) error {
		_, err := f.NewCode(t.Context(), "ann", r)
		return err
	}
	for _, name := range []string{"a.b", "_api", "-a", "a-", "a b", "küche", "ab--c", "xn--0", "*", " ", "a\x00b", strings.Repeat("a", 64)} {
		refused(t, try(model.CodeRequest{Name: name}), ErrInvalid, "the name")
	}
	for _, name := range []string{"NS1", "phones"} {
		refused(t, try(model.CodeRequest{Name: name, Reuse: true}), ErrConflict, "the zone itself uses")
	}
	refused(t, try(model.CodeRequest{Name: "a", Uses: 2}), ErrInvalid, "only once")
	h.Check(t, try(model.CodeRequest{Name: "xn--kche-0ra"}))
	enrol(t, f, " Kitchen.dev.test. ")
	refused(t, try(model.CodeRequest{Name: "kitchen"}), ErrConflict, "reclaim it")
	h.Check(t, f.Delete(t.Context(), "ann", "kitchen"))
	refused(t, try(model.CodeRequest{Name: "kitchen"}), ErrConflict, "CNAMEs may still lead to it")
	h.Check(t, try(model.CodeRequest{Name: "kitchen", Reuse: true}))
}

func TestChangesAreCheckedAndLogged(t *testing.T) {
	t.Parallel()
	f, log := newFleet(t)
	ctx := t.Context()
	enrol(t, f, "kitchen")
	edit := func(e model.Edit) error { return f.Edit(ctx, "token ci", "KITCHEN.dev.test", e) }
	h.Check(t, edit(model.Edit{SetLabels: model.Labels{"Site": " Oslo ", "old": "1"}, AllowFrom: &[]string{"192.0.2.7", "[2001:db8::]/32"}}))
	h.Check(t, edit(model.Edit{SetLabels: model.Labels{"site": "Bergen"}, RemoveLabels: []string{"OLD"}}))
	crowd := model.Labels{}
	for n := range maxLabels {
		crowd[fmt.Sprint(n)] = "x"
	}
	for _, bad := range []model.Edit{
		{SetLabels: model.Labels{"a=b": "c"}}, {SetLabels: model.Labels{"a": ""}}, {SetLabels: model.Labels{"a": "b\nc"}},
		{SetLabels: model.Labels{"a": "1", "A": "2"}}, {SetLabels: model.Labels{"a": "1"}, RemoveLabels: []string{"a"}},
		{SetLabels: crowd, AllowFrom: &[]string{}}, {ClearLabels: true, AllowFrom: &[]string{""}},
	} {
		refused(t, edit(bad), ErrInvalid)
	}
	d := testpki.Must(f.Show(ctx, "kitchen"))
	h.Equal(t, "after the edits", fmt.Sprint(d.Name, " ", d.Labels, d.AllowFrom), "kitchen.dev.test map[site:Bergen] [192.0.2.7/32 2001:db8::/32]")
	page := testpki.Must(f.List(ctx, model.Filter{Search: "*.Kitchen.dev.test.", Labels: []string{"SITE=Bergen"}}))
	h.Equal(t, "found by a name below its own", len(page.Devices), 1)

	code := testpki.Must(f.Reclaim(ctx, "bob", "kitchen", 0))
	h.Check(t, errors.Join(f.CancelCode(ctx, "bob", code.Code), f.Disable(ctx, "bob", "kitchen"), f.Enable(ctx, "bob", "kitchen"), f.Delete(ctx, "bob", "kitchen")))
	h.Contains(t, log.String(), `change="site=Bergen (was Oslo), no old (was 1)" actor="token ci"`, "changed allowfrom", "made a reclaim code", "cancelled an enrolment code")
	h.Equal(t, "lines with bob's name", strings.Count(log.String(), "actor=bob"), 5)
	h.Equal(t, "a code in the log", strings.Contains(log.String(), code.Code), false)

	refused(t, f.Disable(ctx, "bob", "kitchen"), ErrNotFound, `no installation "kitchen"`)
	refused(t, f.CancelCode(ctx, "bob", "\x00"), ErrNotFound)
	for _, bad := range []model.Filter{{State: "well"}, {Limit: 1001}, {Labels: []string{"site"}}, {Search: "\x00"}, {After: "\xff"}} {
		_, err := f.List(ctx, bad)
		refused(t, err, ErrInvalid)
	}
}

func TestSheetsAsTheyAreSaved(t *testing.T) {
	const plain = "name,Serial number,site\ngw-1,007,\"Zürich, Nord\"\ngw-2,,Oslo\n"
	utf16 := testpki.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("name\tSerial number\tsite\r\ngw-1\t007\tZürich, Nord\r\ngw-2\t\tOslo\r\n"))
	for _, file := range []string{
		plain,
		utf16,
		"\ufeff" + strings.ReplaceAll(plain, "\n", "\r\n") + "\x1a",
		strings.ReplaceAll(plain, "\n", "\r"),
		strings.Replace(plain, "name,Serial number,site", "Name *,Serial (number),Site #:", 1),
		strings.ReplaceAll(plain, "ü", "u\u0308"),
		";;;\n\n;Name;Serial Number;SITE;\n;gw-1;007;Zürich, Nord;\n;;;;\n;gw-2;;Oslo",
		"sep=;\nsite;name;serial_number\n\"Zürich,\nNord\";gw-1;007\nOslo;gw-2\n",
		"\"name\", \"Serial number\", \"site\"\n gw-1\u00a0, 007 , \"Zürich, Nord\"\n\ufeffname,Serial number,site\ngw-2,\"\",Oslo\n",
	} {
		rows, found := readSheet([]byte(file))
		h.Equal(t, "mistakes in "+file, fmt.Sprint(found), "[]")
		h.Equal(t, "rows of "+file, fmt.Sprint(len(rows), rows[0].name, rows[0].labels, rows[1].name, rows[1].labels),
			"2gw-1map[serial_number:007 site:Zürich, Nord]gw-2map[site:Oslo]")
	}
}

func TestASheetIsAllOrNothing(t *testing.T) {
	t.Parallel()
	f, _ := newFleet(t)
	enrol(t, f, "taken")
	for file, want := range map[string]string{
		"":                                        "expected a row of headings",
		"name,site\n":                             "expected a row of headings",
		"gw-1,Oslo\n":                             `line 1: expected headings, one of which is "name"`,
		"name,site,Site\na,b,c":                   `two columns have the heading "site"`,
		"name,#\na,b":                             `line 1: the label "#"`,
		"name,code\na,b":                          "one of the result's",
		"name,site\na,b\n\nA,c":                   `line 4: the name "a" is also on line 2`,
		"name,site\na,b\n,c":                      "line 3: the name is missing",
		"name,site\na,Oslo,Norway":                "line 2: column 3 has a value and no heading",
		"name,site\na,\"Oslo\nb,c\n":              "line 2: extraneous or missing",
		"name,site\na,b\nc,Z\xfcrich":             "line 3 is not UTF-8",
		"name\na\n1.2E+11":                        `line 3: the name "1.2E+11"`,
		"name\na\ntaken":                          `line 3: the name "taken" is not free`,
		"PK\x03\x04":                              "workbook",
		"name" + strings.Repeat("\n_", 23):        "and 3 more",
		"name" + strings.Repeat("\na", maxRows+1): "more than 10000 devices",
	} {
		_, err := f.CodesFromCSV(t.Context(), "ann", []byte(file), model.CodeRequest{})
		h.Fails(t, err, "no code was made", want)
	}
	h.Equal(t, "codes", len(testpki.Must(f.Codes(t.Context(), "", 0)).Codes), 1)
}

func TestCodesForASpreadsheet(t *testing.T) {
	t.Parallel()
	f, _ := newFleet(t)
	file := "name,note\na,=1+1\nb,@SUM(A1)\nc,\"x; -2,+3\"\nd,\n"
	codes := testpki.Must(f.CodesFromCSV(t.Context(), "ann", []byte(file), model.CodeRequest{Labels: model.Labels{"batch": "+7"}}))
	var out strings.Builder
	h.Check(t, f.WriteCSV(&out, codes))
	h.Contains(t, out.String(), "name,domain,code,code_id,expires,batch,note\na,a.dev.test,"+codes[0].Code+","+codes[0].ID,
		",'+7,'=1+1\n", ",'@SUM(A1)\n", `,"x; '-2,+3"`, ",'+7,\n")
	testpki.Must(f.options.Store.Enrol(t.Context(), db.Enrolment{Code: codes[0].Code, Secret: "s"}))
	h.Equal(t, "labels", fmt.Sprint(testpki.Must(f.Show(t.Context(), "a")).Labels), "map[batch:+7 note:=1+1]")
}

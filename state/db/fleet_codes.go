package db

import (
	"cmp"
	"context"
	"crypto/rand"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/certloop/certloop/state/model"
)

// Why a name cannot be given to a new installation.
var (
	ErrNameTaken    = errors.New("an installation has this name")
	ErrNamePromised = errors.New("a code that is still usable has this name")
	ErrNameRetired  = errors.New("a deleted installation had this name")
)

// NameErrors holds those errors by name.
type NameErrors map[string]error

func (e NameErrors) Error() string { return fmt.Sprintf("%d of the names are not free", len(e)) }

const selectCodeDetails = `SELECT id, name, reclaim, labels, actor FROM fleet_codes`

// codeDetails is a row of the table fleet_codes. A code that an earlier release made has none.
type codeDetails struct {
	ID      string `json:"id"`
	Name    string `json:"name"`
	Reclaim bool   `json:"reclaim"`
	Labels  string `json:"labels"`
	Actor   string `json:"actor"`
}

func scanCodeDetails(rows *sql.Rows, d *codeDetails) error {
	return rows.Scan(&d.ID, &d.Name, &d.Reclaim, &d.Labels, &d.Actor)
}

func findCodeDetails(ctx context.Context, s session, id string) (codeDetails, error) {
	d, err := one(ctx, s, scanCodeDetails, selectCodeDetails+` WHERE id = $1`, id)
	if errors.Is(err, ErrNotFound) {
		return d, nil
	}
	return d, err
}

// namedHash is how a code with a name is stored. An earlier release would spend the code on a random name;
// as it is, that release does not find the code.
func namedHash(code string) []byte { return hash("named\x00/\x00" + code) }

// draft is a code that is about to be stored.
type draft struct {
	codeDetails
	Hash    string `json:"hash"` // in hexadecimal
	Uses    int64  `json:"uses"`
	Created int64  `json:"created"`
	Expires int64  `json:"expires"`

	code string
}

func newDraft(actor string, r model.CodeRequest, now time.Time) draft {
	d := draft{code: rand.Text(), Uses: r.Uses, Created: now.UnixMilli(), Expires: now.Add(r.Life).UnixMilli()}
	d.codeDetails = codeDetails{ID: codeID(d.code), Name: r.Name, Labels: encodeLabels(r.Labels), Actor: actor}
	d.Hash = hex.EncodeToString(hash(d.code))
	if r.Name != "" {
		d.Hash = hex.EncodeToString(namedHash(d.code))
	}
	return d
}

func (tx fleetTx) storeCodes(ctx context.Context, drafts []draft) ([]model.EnrolmentCode, error) {
	bytes := `unhex(hash)`
	if tx.postgres {
		bytes = `decode(hash, 'hex')`
	}
	err := execRows(ctx, tx.session, `INSERT INTO codes (id, hash, uses, created, expires) SELECT id, `+bytes+`, uses, created, expires FROM `+
		tx.jsonRows(`id TEXT, hash TEXT, uses BIGINT, created BIGINT, expires BIGINT`), drafts)
	if err != nil {
		return nil, err
	}
	err = execRows(ctx, tx.session, `INSERT INTO fleet_codes SELECT * FROM `+tx.jsonRows(`id TEXT, name TEXT, reclaim BOOLEAN, labels TEXT, actor TEXT`), drafts)
	if err != nil {
		return nil, err
	}
	var codes []model.EnrolmentCode
	var events []event
	for _, d := range drafts {
		c, err := describeCode(Code{ID: d.ID, Uses: d.Uses, Created: timeOf(d.Created), Expires: timeOf(d.Expires)}, d.codeDetails, tx.now)
		if err != nil {
			return nil, err
		}
		c.Code = d.code
		codes = append(codes, c)
		switch {
		case d.Reclaim:
			events = append(events, event{ID: d.Name, Actor: d.Actor, Action: "made a reclaim code", Detail: d.ID})
		case d.Name != "":
			events = append(events, event{ID: d.Name, Actor: d.Actor, Action: "made a code for this name", Detail: d.ID})
		}
	}
	return codes, tx.record(ctx, events...)
}

func describeCode(c Code, d codeDetails, now time.Time) (model.EnrolmentCode, error) {
	states := map[error]string{nil: "usable", ErrCodeCancelled: "cancelled", ErrCodeExpired: "expired", ErrCodeUsedUp: "used-up"}
	labels, err := fromJSON[model.Labels](cmp.Or(d.Labels, "{}"))
	return model.EnrolmentCode{
		ID: c.ID, State: states[c.Check(now)], Uses: c.Uses, Used: c.Used, Created: c.Created.UTC(), Expires: c.Expires.UTC(),
		Name: d.Name, Reclaim: d.Reclaim, Labels: labels, Actor: d.Actor,
	}, err
}

// NewCodes makes a code for each request, or none. No two may have one name. Names that are not free give NameErrors.
func (f *Fleet) NewCodes(ctx context.Context, actor string, requests []model.CodeRequest) ([]model.EnrolmentCode, error) {
	var codes []model.EnrolmentCode
	err := f.store.write(ctx, func(ctx context.Context, b *batch) error {
		tx, err := b.fleet(ctx)
		if err != nil {
			return err
		}
		if err := tx.checkNames(ctx, requests); err != nil {
			return err
		}
		codes, err = tx.storeCodes(ctx, column(requests, func(r model.CodeRequest) draft { return newDraft(actor, r, tx.now) }))
		return err
	})
	if err != nil {
		return nil, err
	}
	return codes, nil
}

func (tx fleetTx) checkNames(ctx context.Context, requests []model.CodeRequest) error {
	var names, unused []string
	for _, r := range requests {
		if r.Name != "" {
			names = append(names, r.Name)
		}
		if r.Name != "" && !r.Reuse {
			unused = append(unused, r.Name)
		}
	}
	if len(names) == 0 {
		return nil
	}
	in := tx.inJSONList()
	refused := NameErrors{}
	// Of several reasons, the last one stands.
	for _, check := range []struct {
		names  []string
		reason error
		query  string
	}{
		{unused, ErrNameRetired, `SELECT id FROM fleet_history WHERE action = '` + actionDeleted + `' AND id` + in + ` UNION ALL SELECT id FROM fleet WHERE id` + in},
		{names, ErrNamePromised, fmt.Sprintf(`SELECT name FROM fleet_codes d WHERE name%s AND
			(SELECT NOT cancelled AND used < uses AND expires > %d FROM codes c WHERE c.id = d.id)`, in, tx.now.UnixMilli())},
		// A login is an id or an acme-dns username.
		{names, ErrNameTaken, `SELECT id FROM installations WHERE id` + in + ` UNION ALL SELECT username FROM installations WHERE username` + in},
	} {
		if len(check.names) == 0 {
			continue
		}
		if err := each(ctx, tx.session, scanString, func(name string) { refused[name] = check.reason }, check.query, toJSON(check.names)); err != nil {
			return err
		}
	}
	if len(refused) > 0 {
		return verdict{refused}
	}
	return nil
}

// Reclaim makes a code that gives an installation a new secret. It takes the place of any earlier one.
func (f *Fleet) Reclaim(ctx context.Context, actor, id string, life time.Duration) (model.EnrolmentCode, error) {
	var codes []model.EnrolmentCode
	err := f.change(ctx, actor, id, func(ctx context.Context, _ *batch, tx fleetTx) error {
		_, err := one(ctx, tx.session, scanInt, `SELECT 1 FROM fleet WHERE id = $1`, id)
		if errors.Is(err, ErrNotFound) {
			return verdict{err}
		}
		if err != nil {
			return err
		}
		if err := tx.cancelCodesFor(ctx, id); err != nil {
			return err
		}
		d := newDraft(actor, model.CodeRequest{Name: id, Uses: 1, Life: life}, tx.now)
		d.Reclaim = true
		codes, err = tx.storeCodes(ctx, []draft{d})
		return err
	})
	if err != nil {
		return model.EnrolmentCode{}, err
	}
	return codes[0], nil
}

func (tx fleetTx) cancelCodesFor(ctx context.Context, name string) error {
	_, err := tx.exec(ctx, `UPDATE codes SET cancelled = TRUE WHERE used < uses AND id IN (SELECT id FROM fleet_codes WHERE name = $1)`, name)
	return err
}

// CancelCode ends a code, given by its id or as itself, and returns its id. Installations that used it keep working.
func (f *Fleet) CancelCode(ctx context.Context, actor, idOrCode string) (string, error) {
	c, err := one(ctx, f.store.read(), scanCode, selectCodes+` WHERE id = $1 OR hash IN ($2, $3)`, idOrCode, hash(idOrCode), namedHash(idOrCode))
	if err != nil {
		return "", err
	}
	return c.ID, f.store.write(ctx, func(ctx context.Context, b *batch) error {
		b.markHistory()
		n, err := b.exec(ctx, `UPDATE codes SET cancelled = TRUE WHERE id = $1 AND NOT cancelled`, c.ID)
		if err != nil || n == 0 {
			return err
		}
		d, err := findCodeDetails(ctx, b.session, c.ID)
		if err != nil || d.Name == "" {
			return err
		}
		tx, err := b.fleet(ctx)
		if err != nil {
			return err
		}
		return tx.record(ctx, event{ID: d.Name, Actor: actor, Action: "cancelled a code", Detail: c.ID})
	})
}

// Codes returns up to limit codes, newest first. If after is not the Next of a page, it returns ErrNotFound.
func (f *Fleet) Codes(ctx context.Context, after string, limit int) (model.CodePage, error) {
	page := model.CodePage{Codes: []model.EnrolmentCode{}}
	created, id := int64(math.MaxInt64), ""
	if after != "" {
		millis, rest, _ := strings.Cut(after, ".")
		parsed, err := strconv.ParseInt(millis, 10, 64)
		if err != nil {
			return page, ErrNotFound
		}
		created, id = parsed, rest
	}
	now, err := f.store.Now(ctx)
	if err != nil {
		return page, err
	}
	s := f.store.read()
	codes, err := all(ctx, s, scanCode, selectCodes+` WHERE (created, id) < ($1, $2) ORDER BY created DESC, id DESC LIMIT $3`, created, id, limit+1)
	if err != nil || len(codes) == 0 {
		return page, err
	}
	if len(codes) > limit {
		codes = codes[:limit]
		page.Next = fmt.Sprintf("%d.%s", codes[limit-1].Created.UnixMilli(), codes[limit-1].ID)
	}
	details := map[string]codeDetails{}
	err = each(ctx, s, scanCodeDetails, func(d codeDetails) { details[d.ID] = d },
		selectCodeDetails+` WHERE id`+s.inJSONList(), toJSON(column(codes, func(c Code) string { return c.ID })))
	if err != nil {
		return page, err
	}
	for _, c := range codes {
		described, err := describeCode(c, details[c.ID], now)
		if err != nil {
			return page, err
		}
		page.Codes = append(page.Codes, described)
	}
	return page, nil
}

// checkPromise refuses a code whose name has come or gone since it was made, by an import or an earlier release.
func (b *batch) checkPromise(ctx context.Context, d codeDetails) error {
	if d.Name == "" {
		return nil
	}
	exists, err := one(ctx, b.session, scanBool, `SELECT count(*) > 0 FROM installations WHERE id = $1`, d.Name)
	if err == nil && exists != d.Reclaim {
		return verdict{ErrCodeCancelled}
	}
	return err
}

// reclaim gives an installation the credentials of successor, and returns it. Labels stay, and so do networks
// unless the successor names some. What the old holder has published or reported goes.
func (b *batch) reclaim(ctx context.Context, successor Installation) (Installation, error) {
	tx, err := b.fleet(ctx)
	if err != nil {
		return Installation{}, err
	}
	id := successor.ID
	if err := tx.record(ctx, event{ID: id, Actor: actorDevice, Action: "reclaimed", Detail: "with the code " + successor.Code}); err != nil {
		return Installation{}, err
	}
	_, err = b.exec(ctx, `UPDATE installations SET secret_hash = $2, username = nullif($3, ''), bcrypt = '', disabled = FALSE,
		allow_from = coalesce(nullif($4, ''), allow_from) WHERE id = $1`, id, []byte(successor.secretHash), successor.Username, successor.AllowFrom)
	if err != nil {
		return Installation{}, err
	}
	if err := b.deleteAllRecords(ctx, id); err != nil {
		return Installation{}, err
	}
	if err := tx.refresh(ctx, actorDevice, []string{id}, func(e *entry) { e.current.Report, e.current.Reported = "", 0 }); err != nil {
		return Installation{}, err
	}
	return one(ctx, b.session, scanInstallation, selectInstallations+` WHERE id = $1`, id)
}

package db

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/state/model"
)

const (
	// One page looks at so many installations at most, however little its conditions have in common.
	candidatesPerPage = 10_000

	weeksShown     = 13
	attentionShown = 20
	longestID      = 63
)

// idQuery selects ids in their order, after the one in $1. Its text lacks only a LIMIT.
type idQuery struct {
	arms []string // selects, whose union it is
	args []string // from $2 on
}

func (q *idQuery) arg(value string) string {
	q.args = append(q.args, value)
	return fmt.Sprintf("$%d", len(q.args)+1)
}

func (q *idQuery) addTag(tag string) {
	q.arms = append(q.arms, `SELECT id FROM fleet_tags WHERE id > $1 AND tag = `+q.arg(tag))
}

// addPrefix selects the ids that start so. The range is for the index; in some collations it holds a few others.
// It has one lower bound, since SQLite would start at either of two.
func (q *idQuery) addPrefix(prefix string) {
	where := `id > $1`
	if prefix != "" {
		where = fmt.Sprintf(`id >= CASE WHEN $1 > %s THEN $1 ELSE %[1]s END AND id <> $1 AND id <= %s AND substr(id, 1, length(%[1]s)) = %[1]s`,
			q.arg(prefix), q.arg(prefix+strings.Repeat("z", longestID)))
	}
	q.arms = append(q.arms, `SELECT id FROM installations WHERE id <> '`+orphansID+`' AND `+where)
}

// first returns the text of a query for the first n ids.
func (q idQuery) first(n int) string {
	tail := fmt.Sprintf(` ORDER BY id LIMIT %d`, n)
	if len(q.arms) == 1 {
		return q.arms[0] + tail
	}
	limited := column(q.arms, func(arm string) string { return `SELECT id FROM (` + arm + tail + `) AS arm` })
	return strings.Join(limited, ` UNION `) + tail
}

func (q idQuery) run(ctx context.Context, s session, query, after string) ([]string, error) {
	return all(ctx, s, scanString, query, asArguments(append([]string{after}, q.args...))...)
}

// lastCandidate returns the id at which a page must stop looking, or "" if the ids end before that.
func (q idQuery) lastCandidate(ctx context.Context, s session, after string) (string, error) {
	ids, err := q.run(ctx, s, fmt.Sprintf(`SELECT max(id) FROM (%s) AS c HAVING count(*) = %d`, q.first(candidatesPerPage), candidatesPerPage), after)
	return strings.Join(ids, ""), err
}

func tagsOfFilter(f model.Filter) []string {
	tags := column(f.Labels, labelTag)
	if f.State != "" {
		tags = append(tags, stateTag(f.State))
	}
	if f.Code != "" {
		tags = append(tags, codeTag(f.Code))
	}
	if f.Expiring {
		tags = append(tags, conditionTag(model.StateExpiring))
	}
	if f.Failing {
		tags = append(tags, conditionTag(model.StateFailing))
	}
	if f.Silent {
		tags = append(tags, conditionTag(model.StateSilent))
	}
	return tags
}

// candidates returns the ids to walk along, and the tags that each must then be checked for.
func candidates(ctx context.Context, s session, f model.Filter) (q idQuery, others []string, err error) {
	tags := tagsOfFilter(f)
	if f.Search != "" {
		q.addPrefix(strings.ToLower(f.Search))
		q.addTag(textTag(f.Search))
		return q, tags, nil
	}
	if len(tags) == 0 {
		q.addPrefix("")
		return q, nil, nil
	}
	rarest, err := rarestTag(ctx, s, tags, f.After)
	if err != nil {
		return q, nil, err
	}
	q.addTag(tags[rarest])
	return q, slices.Delete(tags, rarest, rarest+1), nil
}

// rarestTag returns the index of the tag with which one page gets furthest.
func rarestTag(ctx context.Context, s session, tags []string, after string) (rarest int, err error) {
	if len(tags) == 1 {
		return 0, nil
	}
	furthest := ""
	for n, tag := range tags {
		var q idQuery
		q.addTag(tag)
		last, err := q.lastCandidate(ctx, s, after)
		if err != nil || last == "" {
			return n, err
		}
		if last > furthest {
			rarest, furthest = n, last
		}
	}
	return rarest, nil
}

func findIDs(ctx context.Context, s session, f model.Filter) (ids []string, next string, err error) {
	walk, others, err := candidates(ctx, s, f)
	if err != nil {
		return nil, "", err
	}
	checked := idQuery{args: slices.Clone(walk.args)}
	query := walk.first(f.Limit + 1)
	if len(others) > 0 {
		checks := column(others, func(tag string) string {
			return `(SELECT 1 FROM fleet_tags t WHERE t.tag = ` + checked.arg(tag) + ` AND t.id = c.id) = 1`
		})
		query = fmt.Sprintf(`SELECT id FROM (%s) AS c WHERE %s ORDER BY id LIMIT %d`, walk.first(candidatesPerPage), strings.Join(checks, ` AND `), f.Limit+1)
	}
	ids, err = checked.run(ctx, s, query, f.After)
	switch {
	case err != nil:
		return nil, "", err
	case len(ids) > f.Limit:
		return ids[:f.Limit], ids[f.Limit-1], nil
	case len(others) > 0:
		next, err = walk.lastCandidate(ctx, s, f.After)
	}
	return ids, next, err
}

// List returns a page of installations, without their Name. The filter's Limit must be 1 or more.
func (f *Fleet) List(ctx context.Context, filter model.Filter) (page model.Page, err error) {
	err = f.read(ctx, func(s session, now time.Time) error {
		ids, next, err := findIDs(ctx, s, filter)
		if err != nil {
			return err
		}
		page.Next = next
		page.Devices, err = loadDevices(ctx, s, ids, now)
		return err
	})
	return page, err
}

func loadDevices(ctx context.Context, s session, ids []string, now time.Time) ([]model.Device, error) {
	devices := []model.Device{}
	if len(ids) == 0 {
		return devices, nil
	}
	entries, err := loadEntries(ctx, s, ids)
	if err != nil {
		return nil, err
	}
	for _, e := range entries {
		if e.current.ID == "" {
			continue
		}
		d, err := e.describe(now)
		if err != nil {
			return nil, err
		}
		devices = append(devices, d.Device)
	}
	return devices, nil
}

// describe judges the installation anew, so what it says is right even where Tend is behind.
func (e *entry) describe(now time.Time) (model.DeviceDetails, error) {
	m := e.current
	c, err := m.contents()
	if err != nil {
		return model.DeviceDetails{}, err
	}
	a := m.assess(c, now)
	d := emptyDetails(m.ID, a.state)
	d.Reason, d.Expires = a.reason, a.expires
	d.Created, d.Reported, d.Published = timeOf(m.Created), timeOf(m.Reported), timeOf(m.Published)
	d.Code, d.Version, d.AcmeDNS = m.Code, c.report.Version, e.installation.Username != ""
	d.AllowFrom = append(d.AllowFrom, strings.Fields(e.installation.AllowFrom)...)
	d.Certificates = append(d.Certificates, c.report.Certificates...)
	if c.labels != nil {
		d.Labels = c.labels
	}
	return d, nil
}

// emptyDetails has lists that JSON writes as empty, and not as null.
func emptyDetails(id string, state model.State) model.DeviceDetails {
	return model.DeviceDetails{
		Device:       model.Device{ID: id, State: state, AllowFrom: []string{}, Labels: model.Labels{}},
		Certificates: []model.ReportedCertificate{},
		History:      []model.Event{},
	}
}

// Show returns all that is known of an installation but its Name, or of one that has been deleted.
func (f *Fleet) Show(ctx context.Context, id string) (d model.DeviceDetails, err error) {
	err = f.read(ctx, func(s session, now time.Time) error {
		entries, err := loadEntries(ctx, s, []string{id})
		if err != nil {
			return err
		}
		history, err := readHistory(ctx, s, id)
		if err != nil {
			return err
		}
		switch e := entries[0]; {
		case e.current.ID != "":
			d, err = e.describe(now)
		case e.stored.ID != "", slices.ContainsFunc(history, func(e model.Event) bool { return e.Action == actionDeleted }):
			d = emptyDetails(id, model.StateDeleted)
		default:
			err = ErrNotFound
		}
		if err != nil {
			return err
		}
		d.History = append(d.History, history...)
		ledger, err := readLedger(ctx, s, id, now)
		d.Spent = ledger.spent()
		return err
	})
	return d, err
}

// Summary returns the counts and the installations that need attention, without their Name. Its Budget has no limits set.
func (f *Fleet) Summary(ctx context.Context) (sum model.Summary, err error) {
	err = f.read(ctx, func(s session, now time.Time) error {
		sum = model.Summary{At: now.UTC(), Budget: new(model.BudgetUse)}
		ids, err := all(ctx, s, scanString, `SELECT id FROM fleet WHERE urgency > 0 ORDER BY urgency LIMIT $1`, attentionShown)
		if err != nil {
			return err
		}
		sum.Attention, err = loadDevices(ctx, s, ids, now)
		return errors.Join(err, readCounts(ctx, s, &sum), readBudgetUse(ctx, s, now, sum.Budget))
	})
	return sum, err
}

func readCounts(ctx context.Context, s session, sum *model.Summary) error {
	sum.States = map[model.State]int64{}
	for _, state := range model.States() {
		sum.States[state] = 0
	}
	today := sum.At.UnixMilli() / day.Milliseconds()
	for week := range int64(weeksShown) {
		sum.Weeks = append(sum.Weeks, model.Week{Start: timeOf((today + 7*week) * day.Milliseconds())})
	}
	scan := func(rows *sql.Rows, c *count) error { return rows.Scan(&c.Day, &c.State, &c.N) }
	return each(ctx, s, scan, func(c count) {
		if c.Day == 0 {
			sum.States[c.State] += c.N
			sum.Total += c.N
		} else {
			sum.Weeks[(c.Day-today)/7].Expiries += c.N
		}
	}, `SELECT day, state, n FROM fleet_counts WHERE day = 0
		UNION ALL SELECT day, state, n FROM fleet_counts WHERE day >= $1 AND day < $2`, today, today+7*weeksShown)
}

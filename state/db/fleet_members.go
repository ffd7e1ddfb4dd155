package db

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/state/model"
)

const (
	maxSearchedDomains = 100

	selectMembers = `SELECT id, created, code, disabled, inherited, labels, report, reported, first_published, published,
		state, conditions, expires, due, urgency FROM fleet`
	memberColumns = `id TEXT, created BIGINT, code TEXT, disabled BOOLEAN, inherited BOOLEAN, labels TEXT, report TEXT,
		reported BIGINT, first_published BIGINT, published BIGINT, state TEXT, conditions TEXT, expires BIGINT, due BIGINT, urgency BIGINT`
	replaceMember = ` WHERE TRUE ON CONFLICT (id) DO UPDATE SET created = excluded.created, code = excluded.code,
		disabled = excluded.disabled, inherited = excluded.inherited, labels = excluded.labels, report = excluded.report,
		reported = excluded.reported, first_published = excluded.first_published, published = excluded.published, state = excluded.state,
		conditions = excluded.conditions, expires = excluded.expires, due = excluded.due, urgency = excluded.urgency`
)

// member is a row of the table fleet, where its columns are described. The zero member is a row that is not there.
type member struct {
	ID             string      `json:"id"`
	Created        int64       `json:"created"`
	Code           string      `json:"code"`
	Disabled       bool        `json:"disabled"`
	Inherited      bool        `json:"inherited"`
	Labels         string      `json:"labels"`
	Report         string      `json:"report"`
	Reported       int64       `json:"reported"`
	FirstPublished int64       `json:"first_published"`
	Published      int64       `json:"published"`
	State          model.State `json:"state"`
	Conditions     string      `json:"conditions"`
	Expires        int64       `json:"expires"`
	Due            int64       `json:"due"`
	Urgency        int64       `json:"urgency"`
}

func scanMember(rows *sql.Rows, m *member) error {
	return rows.Scan(&m.ID, &m.Created, &m.Code, &m.Disabled, &m.Inherited, &m.Labels, &m.Report, &m.Reported,
		&m.FirstPublished, &m.Published, &m.State, &m.Conditions, &m.Expires, &m.Due, &m.Urgency)
}

func scanString(rows *sql.Rows, s *string) error { return rows.Scan(s) }

// contents are a member's JSON columns.
type contents struct {
	labels model.Labels
	report storedReport
}

// storedReport is the column report.
type storedReport struct {
	model.Report
	// OutdatedBy is an operator's change after which the report no longer shows that the device is well.
	OutdatedBy string `json:"outdated_by,omitempty"`
}

// outdateReport keeps the installation from being ok until its next report.
func (m *member) outdateReport(change string) {
	report, err := fromJSON[storedReport](m.Report)
	if err != nil || m.Report == "" {
		return // damage is reported when the row is assessed
	}
	report.OutdatedBy = change
	m.Report = toJSON(report)
}

func (m member) contents() (c contents, err error) {
	c.labels, err = fromJSON[model.Labels](m.Labels)
	if err != nil {
		return c, err
	}
	c.report, err = fromJSON[storedReport](m.Report)
	return c, err
}

func encodeLabels(labels model.Labels) string {
	if len(labels) == 0 {
		return ""
	}
	return toJSON(labels)
}

func (m member) assess(c contents, now time.Time) assessment {
	return assess(evidence{
		disabled: m.Disabled, certificates: c.report.Certificates, fault: c.report.Error, outdatedBy: c.report.OutdatedBy,
		reported: timeOf(m.Reported), published: timeOf(m.Published),
	}, now)
}

// keep stores an assessment in the row.
func (m *member) keep(a assessment) {
	m.State = a.state
	m.Conditions = strings.Join(column(a.conditions, func(s model.State) string { return string(s) }), " ")
	m.Expires = millisOf(a.expires)
	m.Due = millisOf(a.due)
	m.Urgency = a.urgency()
}

// tags returns what filters find the row by.
func (m member) tags(c contents) map[string]bool {
	if m.ID == "" {
		return nil
	}
	tags := map[string]bool{stateTag(m.State): true}
	for condition := range strings.FieldsSeq(m.Conditions) {
		tags[conditionTag(model.State(condition))] = true
	}
	if m.Code != "" {
		tags[codeTag(m.Code)] = true
	}
	for key, value := range c.labels {
		tags[labelTag(key+"="+value)] = true
		tags[textTag(value)] = true
	}
	room := maxSearchedDomains
	for _, certificate := range c.report.Certificates {
		for _, domain := range certificate.Domains {
			// A name in the zone is found by the id in it.
			if room > 0 && !strings.Contains("."+domain, "."+m.ID+".") {
				tags[textTag(domain)] = true
				room--
			}
		}
	}
	return tags
}

func stateTag(s model.State) string     { return "state:" + string(s) }
func conditionTag(s model.State) string { return "is:" + string(s) }
func codeTag(id string) string          { return "code:" + id }
func labelTag(pair string) string       { return "label:" + pair }
func textTag(s string) string           { return "text:" + strings.ToLower(s) }

// counter names a row of the table fleet_counts.
type counter struct {
	Day   int64       `json:"day"`
	State model.State `json:"state"`
}

type count struct {
	counter
	N int64 `json:"n"`
}

// counters returns those that count the row.
func (m member) counters() []counter {
	if m.ID == "" {
		return nil
	}
	counters := []counter{{State: m.State}}
	if expiry := m.Expires / day.Milliseconds(); expiry > 0 && !m.Disabled {
		counters = append(counters, counter{Day: expiry})
	}
	return counters
}

// refreshStatements are those that every batch of reports may need, in one dialect.
type refreshStatements struct {
	selectInstallations, selectMembers string
	putMembers, tag, untag, addCounts  string
}

func (s session) refreshStatements() refreshStatements {
	tags := `SELECT tag, id FROM ` + s.jsonRows(`tag TEXT, id TEXT`)
	return refreshStatements{
		selectInstallations: selectInstallations + ` WHERE id` + s.inJSONList() + ` AND id <> '` + orphansID + `'`,
		selectMembers:       selectMembers + ` WHERE id` + s.inJSONList(),
		putMembers:          `INSERT INTO fleet SELECT * FROM ` + s.jsonRows(memberColumns) + replaceMember,
		tag:                 `INSERT INTO fleet_tags ` + tags + ` WHERE TRUE ON CONFLICT DO NOTHING`,
		untag:               `DELETE FROM fleet_tags WHERE (tag, id) IN (` + tags + `)`,
		addCounts: `INSERT INTO fleet_counts SELECT * FROM ` + s.jsonRows(`day BIGINT, state TEXT, n BIGINT`) +
			` WHERE TRUE ON CONFLICT (day, state) DO UPDATE SET n = fleet_counts.n + excluded.n`,
	}
}

// prepareFleet is for SQLite, where the time that reports spend with the writer is taken from publishing.
func (s *Store) prepareFleet(ctx context.Context) error {
	q := s.read().refreshStatements()
	reads := []string{q.selectInstallations, q.selectMembers}
	return errors.Join(s.reader.prepare(ctx, reads), s.writer.prepare(ctx, append(reads, q.putMembers, q.tag, q.untag, q.addCounts, renewReport)))
}

// entry is an installation with its row of the table fleet.
type entry struct {
	installation Installation // zero if it is not there
	stored       member       // as the table has it
	current      member       // in line with the installation
}

// loadEntries returns an entry for each id, once, in the order given.
func loadEntries(ctx context.Context, s session, ids []string) ([]*entry, error) {
	var entries []*entry
	byID := make(map[string]*entry, len(ids))
	for _, id := range ids {
		if byID[id] == nil {
			byID[id] = new(entry)
			entries = append(entries, byID[id])
		}
	}
	list, statements := toJSON(ids), s.refreshStatements()
	err := each(ctx, s, scanInstallation, func(i Installation) { byID[i.ID].installation = i }, statements.selectInstallations, list)
	if err != nil {
		return nil, err
	}
	err = each(ctx, s, scanMember, func(m member) { byID[m.ID].stored = m }, statements.selectMembers, list)
	if err != nil {
		return nil, err
	}
	var newcomers []*member
	for _, e := range entries {
		i := e.installation
		if i.ID == "" {
			continue
		}
		e.current = e.stored
		e.current.ID, e.current.Created, e.current.Code, e.current.Disabled = i.ID, i.Created.UnixMilli(), i.Code, i.Disabled
		if e.stored.Disabled && !i.Disabled {
			e.current.outdateReport("it was enabled")
		}
		if e.stored.ID == "" {
			e.current.Inherited = true
			newcomers = append(newcomers, &e.current)
		}
	}
	return entries, labelFromCodes(ctx, s, newcomers)
}

func labelFromCodes(ctx context.Context, s session, members []*member) error {
	codes := slices.Compact(column(members, func(m *member) string { return m.Code }))
	if len(codes) == 0 || len(codes) == 1 && codes[0] == "" {
		return nil
	}
	labels := map[string]string{}
	err := each(ctx, s, scanCodeDetails, func(d codeDetails) { labels[d.ID] = d.Labels }, selectCodeDetails+` WHERE id`+s.inJSONList(), toJSON(codes))
	for _, m := range members {
		m.Labels = labels[m.Code]
	}
	return err
}

// refresh is the only way in which the table fleet changes. It brings the rows of these ids into line with the table
// installations and with the time, has change, if not nil, alter those that exist, and keeps the tags and counts right.
// An installation that it finds deleted, disabled or enabled goes into the history as the actor's doing.
func (tx fleetTx) refresh(ctx context.Context, actor string, ids []string, change func(*entry)) error {
	entries, err := loadEntries(ctx, tx.session, ids)
	if err != nil {
		return err
	}
	u := fleetUpdate{counts: map[counter]int64{}}
	for _, e := range entries {
		if change != nil && e.current.ID != "" {
			change(e)
		}
		if err := u.add(e.stored, e.current, tx.now); err != nil {
			return err
		}
		if action := actionBetween(e.stored, e.current); action != "" {
			u.events = append(u.events, event{ID: e.stored.ID, Actor: actor, Action: action})
		}
	}
	return u.write(ctx, tx)
}

func actionBetween(before, after member) string {
	switch {
	case before.ID == "":
		return ""
	case after.ID == "":
		return actionDeleted
	case before.Disabled == after.Disabled:
		return ""
	case after.Disabled:
		return "disabled"
	}
	return "enabled"
}

type tagRow struct {
	Tag string `json:"tag"`
	ID  string `json:"id"`
}

// fleetUpdate gathers changes to many rows, so that each table needs only a statement or two.
type fleetUpdate struct {
	members          []member
	gone             []string
	tagged, untagged []tagRow
	counts           map[counter]int64
	events           []event
}

func (u *fleetUpdate) add(before, after member, now time.Time) error {
	had, err := before.contents()
	if err != nil {
		return err
	}
	has := had
	if after.Labels != before.Labels || after.Report != before.Report {
		has, err = after.contents()
		if err != nil {
			return err
		}
	}
	if after.ID != "" {
		after.keep(after.assess(has, now))
	}
	switch {
	case after == before:
		return nil
	case after.ID == "":
		u.gone = append(u.gone, before.ID)
	default:
		u.members = append(u.members, after)
	}
	oldTags, newTags := before.tags(had), after.tags(has)
	u.untagged = append(u.untagged, tagsOnlyIn(oldTags, newTags, before.ID)...)
	u.tagged = append(u.tagged, tagsOnlyIn(newTags, oldTags, after.ID)...)
	for _, c := range before.counters() {
		u.counts[c]--
	}
	for _, c := range after.counters() {
		u.counts[c]++
	}
	return nil
}

func tagsOnlyIn(these, others map[string]bool, id string) (rows []tagRow) {
	for tag := range these {
		if !others[tag] {
			rows = append(rows, tagRow{tag, id})
		}
	}
	return rows
}

func (u *fleetUpdate) write(ctx context.Context, tx fleetTx) error {
	var counts []count
	for c, n := range u.counts {
		if n != 0 {
			counts = append(counts, count{c, n})
		}
	}
	s, statements := tx.session, tx.refreshStatements()
	if err := execRows(ctx, s, statements.putMembers, u.members); err != nil {
		return err
	}
	if err := execRows(ctx, s, `DELETE FROM fleet WHERE id`+s.inJSONList(), u.gone); err != nil {
		return err
	}
	if err := execRows(ctx, s, statements.untag, u.untagged); err != nil {
		return err
	}
	if err := execRows(ctx, s, statements.tag, u.tagged); err != nil {
		return err
	}
	if err := execRows(ctx, s, statements.addCounts, counts); err != nil {
		return err
	}
	return tx.record(ctx, u.events...)
}

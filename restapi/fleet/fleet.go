// Package fleet is how an operator sees and changes a token service's installations and enrolment codes.
// The command line and the admin API both go through it: it checks their input, and logs each change with who made it.
package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/db"
	"github.com/certloop/certloop/state/model"
)

const (
	defaultLimit    = 50
	maxLimit        = 1000
	maxFilterLabels = 4
)

// An error that is one of these is the caller's doing, and its text is fit to show. Any other is the database's.
var (
	ErrNotFound = errors.New("not found")
	ErrInvalid  = errors.New("invalid")
	ErrConflict = errors.New("in conflict") // a name is not free
)

// refusal is one of those errors, with its own text.
type refusal struct {
	kind    error
	message string
}

func (r refusal) Error() string { return r.message }
func (r refusal) Unwrap() error { return r.kind }

// invalid takes fmt's arguments.
func invalid(format string, args ...any) error {
	return refusal{ErrInvalid, fmt.Sprintf(format, args...)}
}

// Options configure a Fleet.
type Options struct {
	Store    *db.Store
	Zone     string   // normalized
	Reserved []string // the full names that the zone uses itself, normalized
	Budget   model.Budget
	Logger   *slog.Logger // the audit log; nil discards
}

// Fleet is the installations of one zone. It is safe for concurrent use.
// Each change takes an actor, which says who makes it, and an installation may be given by its id or its full name.
type Fleet struct {
	options Options
	store   *db.Fleet
}

// New returns the fleet in a database.
func New(o Options) *Fleet {
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	return &Fleet{o, o.Store.Fleet()}
}

// Summary returns the state of the whole fleet. Its Budget is nil if there is none.
func (f *Fleet) Summary(ctx context.Context) (model.Summary, error) {
	sum, err := f.store.Summary(ctx)
	if err != nil {
		return model.Summary{}, err
	}
	f.addNames(sum.Attention)
	sum.Budget.Budget = f.options.Budget
	if f.options.Budget == (model.Budget{}) {
		sum.Budget = nil
	}
	return sum, nil
}

// List returns a page of installations.
func (f *Fleet) List(ctx context.Context, filter model.Filter) (model.Page, error) {
	filter, err := f.checkFilter(filter)
	if err != nil {
		return model.Page{}, err
	}
	page, err := f.store.List(ctx, filter)
	f.addNames(page.Devices)
	return page, err
}

func (f *Fleet) checkFilter(filter model.Filter) (_ model.Filter, err error) {
	filter.Limit, err = checkLimit(filter.Limit)
	if err != nil {
		return filter, err
	}
	if filter.State != "" && !slices.Contains(model.States(), filter.State) {
		return filter, invalid("the state %.40q: expected one of %s", filter.State, strings.Trim(fmt.Sprint(model.States()), "[]"))
	}
	if len(filter.Labels) > maxFilterLabels {
		return filter, invalid("expected at most %d labels to filter by", maxFilterLabels)
	}
	pairs := filter.Labels
	filter.Labels = nil
	for _, pair := range pairs {
		key, value, err := parseLabel(pair)
		if err != nil {
			return filter, err
		}
		filter.Labels = append(filter.Labels, key+"="+value)
	}
	for _, s := range []string{filter.Search, filter.Code, filter.After} {
		if !isPlainText(s, maxText) {
			return filter, invalid("%.40q: expected one line of at most %d characters", s, maxText)
		}
	}
	filter.Code = strings.ToLower(strings.TrimSpace(filter.Code))
	filter.Search = strings.TrimSpace(filter.Search)
	if name := strings.TrimSuffix(strings.ToLower(filter.Search), "."); dnsname.Within(name, f.options.Zone) {
		filter.Search = cmp.Or(f.labelOf(name), name)
	}
	return filter, nil
}

func checkLimit(limit int) (int, error) {
	if limit < 0 || limit > maxLimit {
		return 0, invalid("the limit %d: expected 1 to %d", limit, maxLimit)
	}
	return cmp.Or(limit, defaultLimit), nil
}

// Show returns all that is known of an installation. For a deleted one, that is its history.
func (f *Fleet) Show(ctx context.Context, installation string) (model.DeviceDetails, error) {
	id := f.idOf(installation)
	d, err := f.store.Show(ctx, id)
	if err != nil {
		return model.DeviceDetails{}, explain(err, id)
	}
	d.Name = f.nameOf(id)
	return d, nil
}

// Edit changes an installation's labels and networks, both or neither.
func (f *Fleet) Edit(ctx context.Context, actor, installation string, edit model.Edit) error {
	edit, err := checkEdit(edit)
	if err != nil {
		return err
	}
	id := f.idOf(installation)
	events, err := f.store.Edit(ctx, actor, id, edit)
	for _, e := range events {
		f.audit(ctx, actor, e.Action, slog.String("installation", id), slog.String("change", e.Detail))
	}
	return explain(err, id)
}

// Disable locks an installation out, deletes its tokens and addresses, and cancels its reclaim code.
func (f *Fleet) Disable(ctx context.Context, actor, installation string) error {
	id := f.idOf(installation)
	return f.conclude(ctx, actor, "disabled an installation", id, f.store.SetDisabled(ctx, actor, id, true))
}

// Enable lets a disabled installation back in.
func (f *Fleet) Enable(ctx context.Context, actor, installation string) error {
	id := f.idOf(installation)
	return f.conclude(ctx, actor, "enabled an installation", id, f.store.SetDisabled(ctx, actor, id, false))
}

// Delete deletes an installation for good. Its name is given out again only to a CodeRequest with Reuse.
func (f *Fleet) Delete(ctx context.Context, actor, installation string) error {
	id := f.idOf(installation)
	return f.conclude(ctx, actor, "deleted an installation", id, f.store.Delete(ctx, actor, id))
}

// conclude logs a change that was made, or explains why it was not.
func (f *Fleet) conclude(ctx context.Context, actor, did, id string, err error) error {
	if err == nil {
		f.audit(ctx, actor, did, slog.String("installation", id))
	}
	return explain(err, id)
}

func explain(err error, id string) error {
	switch {
	case errors.Is(err, db.ErrNotFound):
		return refusal{ErrNotFound, fmt.Sprintf("there is no installation %.100q", id)}
	case errors.Is(err, db.ErrTooManyLabels):
		return invalid("%s", err)
	}
	return err
}

func (f *Fleet) audit(ctx context.Context, actor, did string, attrs ...slog.Attr) {
	f.options.Logger.LogAttrs(ctx, slog.LevelInfo, did, append(attrs, slog.String("actor", actor))...)
}

func (f *Fleet) nameOf(id string) string { return id + "." + f.options.Zone }

func (f *Fleet) addNames(devices []model.Device) {
	for n := range devices {
		devices[n].Name = f.nameOf(devices[n].ID)
	}
}

// idOf takes an id or a full name as a person writes it. What it returns is safe to send to a database.
func (f *Fleet) idOf(installation string) string {
	name := strings.TrimSuffix(strings.ToLower(strings.TrimSpace(text.Printable(installation))), ".")
	return strings.TrimSuffix(name, "."+f.options.Zone)
}

// labelOf returns the label of name just below the zone, or "" if it has none.
func (f *Fleet) labelOf(name string) string {
	labels, below := strings.CutSuffix(name, "."+f.options.Zone)
	if !below {
		return ""
	}
	return labels[strings.LastIndexByte(labels, '.')+1:]
}

package db

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/certloop/certloop/state/model"
)

const maxLabels = 32

// ErrTooManyLabels means that an edit was refused, because it would go past that limit.
var ErrTooManyLabels = fmt.Errorf("an installation can have %d labels", maxLabels)

// change runs an operator's change to one installation. What earlier releases have done to it
// goes into the history first, so that it is not put down to the actor.
func (f *Fleet) change(ctx context.Context, actor, id string, do func(context.Context, *batch, fleetTx) error) error {
	return f.store.write(ctx, func(ctx context.Context, b *batch) error {
		tx, err := b.fleet(ctx)
		if err != nil {
			return err
		}
		if err := tx.refresh(ctx, actorUnknown, []string{id}, nil); err != nil {
			return err
		}
		if err := do(ctx, b, tx); err != nil {
			return err
		}
		b.markHistory()
		return tx.refresh(ctx, actor, []string{id}, nil)
	})
}

// SetDisabled locks an installation out, deletes its records and cancels its reclaim code, or lets it back in.
func (f *Fleet) SetDisabled(ctx context.Context, actor, id string, disabled bool) error {
	return f.change(ctx, actor, id, func(ctx context.Context, b *batch, tx fleetTx) error {
		err := touched(b.exec(ctx, `UPDATE installations SET disabled = $2 WHERE id = $1`, id, disabled))
		if err != nil || !disabled {
			return err
		}
		if err := tx.cancelCodesFor(ctx, id); err != nil {
			return err
		}
		return b.deleteAllRecords(ctx, id)
	})
}

// Delete deletes an installation and its records, and retires its name.
func (f *Fleet) Delete(ctx context.Context, actor, id string) error {
	return f.change(ctx, actor, id, func(ctx context.Context, b *batch, tx fleetTx) error {
		if err := b.deleteAllRecords(ctx, id); err != nil {
			return err
		}
		if err := touched(b.exec(ctx, `DELETE FROM installations WHERE id = $1`, id)); err != nil {
			return err
		}
		return tx.cancelCodesFor(ctx, id)
	})
}

// Edit changes an installation's labels and networks, and returns what it has put into the history.
func (f *Fleet) Edit(ctx context.Context, actor, id string, edit model.Edit) ([]model.Event, error) {
	var events []event
	err := f.change(ctx, actor, id, func(ctx context.Context, _ *batch, tx fleetTx) (err error) {
		events, err = tx.edit(ctx, actor, id, edit)
		if err != nil {
			return err
		}
		return tx.record(ctx, events...)
	})
	if err != nil {
		return nil, err
	}
	return column(events, func(e event) model.Event {
		return model.Event{At: timeOf(e.At), Actor: e.Actor, Action: e.Action, Detail: e.Detail}
	}), nil
}

func (tx fleetTx) edit(ctx context.Context, actor, id string, edit model.Edit) (events []event, err error) {
	entries, err := loadEntries(ctx, tx.session, []string{id})
	if err != nil {
		return nil, err
	}
	e := entries[0]
	if e.current.ID == "" {
		return nil, verdict{ErrNotFound}
	}
	before, err := fromJSON[model.Labels](e.current.Labels)
	if err != nil {
		return nil, err
	}
	after := editLabels(before, edit)
	if len(after) > maxLabels {
		return nil, verdict{ErrTooManyLabels}
	}
	if !maps.Equal(before, after) {
		events = append(events, event{ID: id, Actor: actor, Action: "changed the labels", Detail: describeLabelChange(before, after)})
		if err := tx.refresh(ctx, actor, []string{id}, func(e *entry) { e.current.Labels = encodeLabels(after) }); err != nil {
			return nil, err
		}
	}
	if edit.AllowFrom == nil || strings.Join(*edit.AllowFrom, " ") == e.installation.AllowFrom {
		return events, nil
	}
	networks := strings.Join(*edit.AllowFrom, " ")
	detail := fmt.Sprintf("%s (was %s)", cmp.Or(networks, "anywhere"), cmp.Or(e.installation.AllowFrom, "anywhere"))
	if networks != "" { // they may shut the device out
		err := tx.refresh(ctx, actor, []string{id}, func(e *entry) { e.current.outdateReport("its allowed networks were changed") })
		if err != nil {
			return nil, err
		}
	}
	_, err = tx.exec(ctx, `UPDATE installations SET allow_from = $2 WHERE id = $1`, id, networks)
	return append(events, event{ID: id, Actor: actor, Action: "changed allowfrom", Detail: detail}), err
}

func editLabels(before model.Labels, edit model.Edit) model.Labels {
	after := model.Labels{}
	if !edit.ClearLabels {
		maps.Copy(after, before)
	}
	for _, key := range edit.RemoveLabels {
		delete(after, key)
	}
	maps.Copy(after, edit.SetLabels)
	return after
}

func describeLabelChange(before, after model.Labels) string {
	var changes []string
	for _, key := range slices.Sorted(maps.Keys(after)) {
		switch old, had := before[key]; {
		case !had:
			changes = append(changes, key+"="+after[key])
		case old != after[key]:
			changes = append(changes, fmt.Sprintf("%s=%s (was %s)", key, after[key], old))
		}
	}
	for _, key := range slices.Sorted(maps.Keys(before)) {
		if _, has := after[key]; !has {
			changes = append(changes, fmt.Sprintf("no %s (was %s)", key, before[key]))
		}
	}
	return strings.Join(changes, ", ")
}

// welcome adds an installation that has just enrolled to the fleet.
func (b *batch) welcome(ctx context.Context, i Installation) error {
	tx, err := b.fleet(ctx)
	if err != nil {
		return err
	}
	if err := tx.refresh(ctx, actorDevice, []string{i.ID}, func(e *entry) { e.current.Inherited = false }); err != nil {
		return err
	}
	detail := "without a code"
	if i.Code != "" {
		detail = "with the code " + i.Code
	}
	return tx.record(ctx, event{ID: i.ID, Actor: actorDevice, Action: "enrolled", Detail: detail})
}

// noticeChanges brings the fleet's rows of these ids into line with the table installations.
func (b *batch) noticeChanges(ctx context.Context, ids []string) error {
	tx, err := b.fleet(ctx)
	if err != nil {
		return err
	}
	return tx.refresh(ctx, actorUnknown, ids, nil)
}

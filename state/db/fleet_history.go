package db

import (
	"context"
	"database/sql"

	"github.com/certloop/certloop/state/model"
)

const (
	shownEvents = 200

	actionDeleted = "deleted" // it also marks a name as retired
	actionRotated = "rotated the secret"
)

// event is a row of the table fleet_history. Its number and time are set when it is recorded.
type event struct {
	ID     string `json:"id"`
	Number int64  `json:"number"`
	At     int64  `json:"at"`
	Actor  string `json:"actor"`
	Action string `json:"action"`
	Detail string `json:"detail"`
}

func (tx fleetTx) record(ctx context.Context, events ...event) error {
	for n := range events {
		events[n].Number = int64(n + 1)
		events[n].At = tx.now.UnixMilli()
	}
	return execRows(ctx, tx.session, `INSERT INTO fleet_history
		SELECT id, number + coalesce((SELECT max(number) FROM fleet_history h WHERE h.id = r.id), 0), at, actor, action, detail
		FROM `+tx.jsonRows(`id TEXT, number BIGINT, at BIGINT, actor TEXT, action TEXT, detail TEXT`), events)
}

// recordRotation keeps only the last of several rotations in a row, so that a device cannot fill the table.
func (b *batch) recordRotation(ctx context.Context, id string) error {
	tx, err := b.fleet(ctx)
	if err != nil {
		return err
	}
	_, err = tx.exec(ctx, `DELETE FROM fleet_history WHERE id = $1 AND action = $2
		AND number = (SELECT max(number) FROM fleet_history WHERE id = $1)`, id, actionRotated)
	if err != nil {
		return err
	}
	return tx.record(ctx, event{ID: id, Actor: actorDevice, Action: actionRotated})
}

func readHistory(ctx context.Context, s session, id string) ([]model.Event, error) {
	return all(ctx, s, func(rows *sql.Rows, e *model.Event) error {
		var at int64
		err := rows.Scan(&at, &e.Actor, &e.Action, &e.Detail)
		e.At = timeOf(at)
		return err
	}, `SELECT at, actor, action, detail FROM fleet_history WHERE id = $1 ORDER BY number DESC LIMIT $2`, id, shownEvents)
}

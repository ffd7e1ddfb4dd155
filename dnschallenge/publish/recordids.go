package publish

import (
	"context"
	"fmt"
	"sync"
)

// recordIDs serves the APIs that delete a record by its id.
type recordIDs struct {
	mu  sync.Mutex
	ids map[Record]string
}

func (r *recordIDs) note(record Record, id string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ids == nil {
		r.ids = map[Record]string{}
	}
	r.ids[record] = id
}

func (r *recordIDs) id(record Record) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.ids[record]
}

// recordStore is such an API.
type recordStore interface {
	// create returns the new record's id.
	create(context.Context, Record) (string, error)
	// find returns the ids of the records with this name and value.
	find(context.Context, Record) ([]string, error)
	delete(ctx context.Context, record Record, id string) error
}

func (r *recordIDs) add(ctx context.Context, store recordStore, record Record) error {
	earlier := r.id(record) != ""
	id, err := store.create(ctx, record)
	if err != nil {
		return err
	}
	if earlier {
		id = "" // there may be two now, which only a search finds
	}
	r.note(record, id)
	return nil
}

// remove keeps the id until the host has deleted the record. Without one, as after a restart, it searches.
func (r *recordIDs) remove(ctx context.Context, store recordStore, record Record) error {
	ids := []string{r.id(record)}
	if ids[0] == "" {
		var err error
		if ids, err = store.find(ctx, record); err != nil {
			return err
		}
	}
	if len(ids) == 0 {
		// DNS takes this for success if the name servers agree.
		return fmt.Errorf("the DNS host lists no record at %s with the value %s", record.Name, record.Value)
	}
	for _, id := range ids {
		if err := store.delete(ctx, record, id); err != nil && !notFound(err) {
			return err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.ids, record)
	return nil
}

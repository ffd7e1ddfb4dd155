package kvpsend

import (
	"encoding/binary"
	"io"
	"net"
	"sync"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
)

func at(revision int64) Position { return Position{Revision: revision, Stamp: 100 + revision} }

func TestStaleSenderCannotUndo(t *testing.T) {
	r, now := NewReceiver(zone), time.Now()
	add, remove := Change{Position: at(2), Record: token("a")}, Change{Position: at(3), Record: token("a"), Deleted: true}
	old := map[string][]Record{"a": {token("a")}}
	h.Equal(t, "changes before a snapshot", r.apply(&update{From: at(1), To: at(2), Changes: []Change{add}}, nil, now), false)
	r.apply(&update{Snapshot: true, To: at(1)}, map[string][]Record{}, now)
	r.apply(&update{From: at(1), To: at(3), Changes: []Change{add, remove}}, nil, now)

	h.Equal(t, "holds old changes", r.apply(&update{From: at(1), To: at(2), Changes: []Change{add}}, nil, now), true)
	r.apply(&update{Snapshot: true, To: at(2)}, old, now)
	h.Equal(t, "holds a gap", r.apply(&update{From: at(4), To: at(5), Changes: []Change{{Position: at(5), Record: token("a")}}, LeaseMillis: 9000}, nil, now), false)
	count, freshness := r.Status()
	h.Equal(t, "records", count, 0)
	h.Equal(t, "freshness", freshness, Stale)
}

func FuzzReceiver(f *testing.F) {
	f.Add([]byte(`{"snapshot":true,"to":{"r":1,"s":1},"records":[{"n":"a","t":"TXT","v":"x"}],"lease_ms":5000}`),
		[]byte(`{"from":{"r":1,"s":1},"to":{"r":2,"s":2},"changes":[{"r":2,"s":2,"n":"a","t":"TXT","v":"x","d":true}]}`))
	f.Add([]byte(`{"snapshot":true,"more":true,"to":{"r":9223372036854775807}}`), []byte(`null`))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		r := NewReceiver(zone)
		near, far := net.Pipe()
		var wg sync.WaitGroup
		wg.Go(func() { _, _ = io.Copy(io.Discard, near) })
		wg.Go(func() { _ = r.Serve(t.Context(), far) })
		for _, frame := range [][]byte{first, second} {
			_, _ = near.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(frame))), frame...))
		}
		_ = near.Close()
		wg.Wait()
		count := 0
		for _, set := range r.records {
			count += len(set)
		}
		h.Equal(t, "count", r.count, count)
	})
}

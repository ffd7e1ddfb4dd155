package kvpsend

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func openReceiver(t *testing.T, zone, dir string) (r *Receiver, log *h.Buffer, stop func()) {
	t.Helper()
	r, log = NewReceiver(zone), new(h.Buffer)
	r.SetLogger(slog.New(slog.NewTextHandler(log, nil)))
	disk, err := OpenDisk(dir, r)
	h.Check(t, err)
	return r, log, h.Background(t, disk.Run)
}

func (r *Receiver) describe() string {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return fmt.Sprint(r.position, r.count, r.digest, r.binding.Serves, r.records)
}

// fill saves a snapshot and then changes, and returns the state after each step.
func fill(t *testing.T, dir string) (states []string) {
	t.Helper()
	r, _, stop := openReceiver(t, zone, dir)
	defer stop()
	database := &Identity{ID: "one", Copy: "here", Timeline: 2}
	address := Record{Name: "a", Type: "A", Value: "192.0.2.1"}
	r.handle(&update{Snapshot: true, To: at(2), Database: database, LeaseMillis: 5000}, map[string][]Record{"a": {address, token("a")}}, time.Now())
	h.Until(t, "the file", func() bool {
		_, err := os.Stat(filepath.Join(dir, "records"))
		return err == nil
	})
	states = append(states, r.describe())
	for n, c := range []Change{{Record: token("b")}, {Record: token("a"), Deleted: true}} {
		c.Position = at(int64(3 + n))
		r.handle(&update{From: at(int64(2 + n)), To: c.Position, Changes: []Change{c}, Database: database}, nil, time.Now())
		states = append(states, r.describe())
	}
	return states
}

func TestDiskKeepsRecordsButNoLease(t *testing.T) {
	dir := t.TempDir()
	states := fill(t, dir)
	r, _, stop := openReceiver(t, zone, dir)
	h.Equal(t, "state", r.describe(), states[2])
	_, freshness := r.Status()
	h.Equal(t, "freshness", freshness, Stale)
	h.Equal(t, "it knows that the last process has stopped", r.succeeds != "" && r.succeeds != r.instance, true)
	h.Contains(t, r.handle(&update{Question: true, To: at(9), Database: &Identity{ID: "two"}}, nil, time.Now()).Refusal, "serves the database one")

	_, err := OpenDisk(dir, NewReceiver(zone))
	h.Fails(t, err, "another name server is using")
	stop()
	other, log, _ := openReceiver(t, "other.test", dir)
	h.Equal(t, "state in another zone", other.describe(), NewReceiver("").describe())
	h.Contains(t, log.String(), "another zone")
}

// Whatever a crash or the disk does to the file, the name server starts with a state that it once had, or with none.
func TestDamagedFile(t *testing.T) {
	dir := t.TempDir()
	states, path := fill(t, dir), filepath.Join(dir, "records")
	whole := h.Read(t, path)
	for n := range whole {
		flipped := slices.Clone(whole)
		flipped[n] ^= 0x10
		for _, damaged := range [][]byte{whole[:n], flipped} {
			r := NewReceiver(zone)
			err := readFile(h.Write(t, path, damaged), r)
			if r.records != nil && !slices.Contains(states, r.describe()) || err == nil && len(damaged) == len(whole) {
				t.Fatalf("damage at byte %d gives %v and %s", n, err, r.describe())
			}
		}
	}
	_, log, _ := openReceiver(t, zone, dir)
	h.Contains(t, log.String(), "damaged", path)
}

// The fixture is what format 1 stored. It never changes.
func TestFileFormat1(t *testing.T) {
	r := NewReceiver(zone)
	h.Check(t, readFile("testdata/format1.records", r))
	h.Equal(t, "state", r.describe(), "{4 104} 2 9178213058748097498 {one here 2 0 } map[a:[{a A 192.0.2.1}] b:[{b TXT b}]]")
}

func TestNewerFileIsRefusedUntouched(t *testing.T) {
	var w blockWriter
	w.header(header{Format: fileFormat + 1})
	path := h.Write(t, filepath.Join(t.TempDir(), "records"), w.data)
	_, err := OpenDisk(filepath.Dir(path), NewReceiver(zone))
	h.Fails(t, err, "format 2", "use a newer one")
	h.Equal(t, "the file", string(h.Read(t, path)), string(w.data))
}

func TestJournalIsFolded(t *testing.T) {
	dir := t.TempDir()
	r := NewReceiver(zone)
	d := testpki.Must(OpenDisk(dir, r))
	defer d.lock.Close()
	defer d.closeFile()
	r.handle(&update{Snapshot: true, To: at(1)}, map[string][]Record{}, time.Now())
	big := token(strings.Repeat("x", 30_000))
	for n := int64(1); n < 200; n++ {
		r.handle(&update{From: at(n), To: at(n + 1), Changes: []Change{{Position: at(n + 1), Record: big, Deleted: n%2 == 0}}}, nil, time.Now())
		h.Check(t, d.save(false))
	}
	h.Equal(t, "the file is small", len(h.Read(t, d.path)) < minJournal+1<<18, true)
	loaded := NewReceiver(zone)
	h.Check(t, readFile(d.path, loaded))
	h.Equal(t, "the same state", loaded.describe() == r.describe(), true)
}

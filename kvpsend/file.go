package kvpsend

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"
	"os"
	"slices"
	"strings"
	"time"
)

// A name server's file is a row of blocks. Each has the length and the CRC-32 of its body, four bytes each and
// big-endian, and the body: a kind, and what that kind holds. The file starts with a header and all records.
// Changes and newer headers are appended.
const (
	fileFormat = 1

	headerBlock  = 'H' // JSON
	recordsBlock = 'R' // for each record its name, type and value, each after a two-byte length
	changesBlock = 'C' // for each change its revision and stamp, eight bytes each, a byte that is 1 if deleted, and a record

	blockSize = 1 << 18 // a block ends once it is this long
)

var (
	errDamaged   = errors.New("it is damaged or cut short")
	errOtherZone = errors.New("it is of another zone")
)

// header describes the records as they are at its place in the file.
type header struct {
	Format   int       `json:"format"`
	Zone     string    `json:"zone"`
	Position Position  `json:"position"`
	Records  int       `json:"records"`
	Updated  time.Time `json:"updated"`
	Binding  binding   `json:"binding"`
	Stopped  string    `json:"stopped,omitempty"` // the instance that wrote this after it had stopped answering
}

// header needs the lock.
func (r *Receiver) header() header {
	h := header{Format: fileFormat, Zone: r.zone, Position: r.position, Records: r.count, Updated: r.updated, Binding: r.binding}
	if r.stopped {
		h.Stopped = r.instance
	}
	return h
}

// blockWriter builds blocks in memory.
type blockWriter struct {
	data  []byte
	start int // of the open block
}

func (w *blockWriter) open(kind byte) {
	w.start = len(w.data)
	w.data = append(w.data, 0, 0, 0, 0, 0, 0, 0, 0, kind)
}

func (w *blockWriter) close() {
	body := w.data[w.start+8:]
	binary.BigEndian.PutUint32(w.data[w.start:], uint32(len(body)))
	binary.BigEndian.PutUint32(w.data[w.start+4:], crc32.ChecksumIEEE(body))
}

// makeRoom starts another block of the same kind if the open one is full.
func (w *blockWriter) makeRoom() {
	if len(w.data)-w.start >= blockSize {
		w.close()
		w.open(w.data[w.start+8])
	}
}

func (w *blockWriter) header(h header) {
	w.open(headerBlock)
	encoded, _ := json.Marshal(h) // it has only strings, numbers and a time of this era
	w.data = append(w.data, encoded...)
	w.close()
}

func (w *blockWriter) record(r Record) {
	for _, field := range [...]string{r.Name, r.Type, r.Value} {
		field = field[:min(len(field), math.MaxUint16)] // far more than DNS can serve
		w.data = append(binary.BigEndian.AppendUint16(w.data, uint16(len(field))), field...)
	}
}

func encodeFile(h header, sets [][]Record) []byte {
	w := blockWriter{data: make([]byte, 0, 1024+64*h.Records)}
	w.header(h)
	w.open(recordsBlock)
	for _, set := range sets {
		for _, r := range set {
			w.makeRoom()
			w.record(r)
		}
	}
	w.close()
	return w.data
}

func encodeJournal(h header, changes []Change) []byte {
	var w blockWriter
	w.open(changesBlock)
	for _, c := range changes {
		w.makeRoom()
		w.data = binary.BigEndian.AppendUint64(w.data, uint64(c.Revision))
		w.data = binary.BigEndian.AppendUint64(w.data, uint64(c.Stamp))
		if c.Deleted {
			w.data = append(w.data, 1)
		} else {
			w.data = append(w.data, 0)
		}
		w.record(c.Record)
	}
	w.close()
	w.header(h)
	return w.data
}

// readFile fills an empty Receiver, whose lock the caller holds. After errDamaged the Receiver
// has the records as they were at some earlier position, or none.
func readFile(path string, r *Receiver) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	in := bufio.NewReader(file)
	kind, body, err := readBlock(in)
	if err != nil || kind != headerBlock {
		return errDamaged
	}
	h, err := readHeader(body, r)
	if err != nil {
		return err
	}
	records, err := readRecords(in, h.Records)
	if err != nil {
		return err
	}
	r.replace(records, h.Position)
	for {
		kind, body, err := readBlock(in)
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
		case kind == headerBlock:
			_, err = readHeader(body, r)
		case kind == changesBlock:
			err = readChanges(body, r)
		case body != "": // a file without records has one empty block of them
			err = errDamaged
		}
		if err != nil {
			return err
		}
	}
}

// readBlock returns io.EOF only at the end of a block.
func readBlock(in io.Reader) (kind byte, body string, err error) {
	var prefix [8]byte
	_, err = io.ReadFull(in, prefix[:])
	if errors.Is(err, io.EOF) {
		return 0, "", io.EOF
	}
	size := binary.BigEndian.Uint32(prefix[:])
	if err != nil || size == 0 || size > maxFrame {
		return 0, "", errDamaged
	}
	data := make([]byte, size)
	_, err = io.ReadFull(in, data)
	if err != nil || crc32.ChecksumIEEE(data) != binary.BigEndian.Uint32(prefix[4:]) {
		return 0, "", errDamaged
	}
	return data[0], string(data[1:]), nil
}

func readHeader(body string, r *Receiver) (h header, err error) {
	err = json.NewDecoder(strings.NewReader(body)).Decode(&h)
	switch {
	case h.Format > fileFormat:
		return h, fmt.Errorf("it has format %d, and this certloop-server reads up to format %d: use a newer one, or delete the file", h.Format, fileFormat)
	case err != nil || h.Records < 0 || h.Records > maxRecords:
		return h, errDamaged
	case h.Zone != r.zone:
		return h, errOtherZone
	}
	r.binding.Serves, r.binding.Retired = h.Binding.Serves, h.Binding.Retired
	r.updated, r.succeeds = h.Updated, h.Stopped
	return h, nil
}

// readRecords makes few allocations: the records' strings are parts of their block, and their sets parts of one slice.
func readRecords(in io.Reader, count int) (map[string][]Record, error) {
	all := make([]Record, 0, count)
	for len(all) < count {
		kind, body, err := readBlock(in)
		if err != nil || kind != recordsBlock {
			return nil, errDamaged
		}
		for body != "" {
			var record Record
			record, body, err = cutRecord(body)
			if err != nil {
				return nil, err
			}
			all = append(all, record)
		}
	}
	records := make(map[string][]Record, count)
	for len(all) > 0 {
		n := 1
		for n < len(all) && all[n].Name == all[0].Name {
			n++
		}
		records[all[0].Name] = slices.Clip(all[:n])
		all = all[n:]
	}
	return records, nil
}

func readChanges(body string, r *Receiver) (err error) {
	const fixed = 8 + 8 + 1
	for body != "" {
		if len(body) < fixed {
			return errDamaged
		}
		var c Change
		c.Revision = int64(binary.BigEndian.Uint64([]byte(body[:8])))
		c.Stamp = int64(binary.BigEndian.Uint64([]byte(body[8:16])))
		c.Deleted = body[16] == 1
		c.Record, body, err = cutRecord(body[fixed:])
		if err != nil || c.Revision != r.position.Revision+1 {
			return errDamaged
		}
		r.change(c)
	}
	return nil
}

func cutRecord(body string) (r Record, rest string, err error) {
	for _, field := range [...]*string{&r.Name, &r.Type, &r.Value} {
		if len(body) < 2 {
			return r, "", errDamaged
		}
		end := 2 + (int(body[0])<<8 | int(body[1]))
		if len(body) < end {
			return r, "", errDamaged
		}
		*field, body = body[2:end], body[end:]
	}
	return r, body, nil
}

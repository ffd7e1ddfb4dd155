package kvpsend

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"time"
)

const (
	protocolVersion = 1

	maxFrame    = 8 << 20
	maxBatch    = 5000 // records or changes in one frame
	maxRecords  = 20_000_000
	maxLease    = 10 * time.Minute
	sendTimeout = 10 * time.Second
)

// report is all that a receiver ever says: once when the link opens, and once after each update.
type report struct {
	Version  int      `json:"version"`
	Zone     string   `json:"zone"`
	Position Position `json:"position"`
	Holds    bool     `json:"holds,omitempty"` // it has everything up to the end of the update
	Leased   bool     `json:"leased,omitempty"`
}

// update is all that a sender ever says.
type update struct {
	From    Position `json:"from"`
	To      Position `json:"to"`
	Changes []Change `json:"changes,omitempty"`

	Snapshot bool     `json:"snapshot,omitempty"`
	Records  []Record `json:"records,omitempty"`
	More     bool     `json:"more,omitempty"` // the snapshot goes on in the next frame

	LeaseMillis int64 `json:"lease_ms,omitempty"`
}

type message interface {
	report | update | call | outcome
}

// send writes a frame: a length in four bytes, big-endian, and that much JSON.
func send[M message](conn net.Conn, m *M) error {
	body, err := json.Marshal(m)
	if err != nil {
		return err
	}
	if err := conn.SetWriteDeadline(time.Now().Add(sendTimeout)); err != nil {
		return err
	}
	_, err = conn.Write(append(binary.BigEndian.AppendUint32(make([]byte, 0, 4+len(body)), uint32(len(body))), body...))
	return err
}

func receive[M message](conn net.Conn, timeout time.Duration) (*M, error) {
	if err := conn.SetReadDeadline(time.Now().Add(timeout)); err != nil {
		return nil, err
	}
	var header [4]byte
	if _, err := io.ReadFull(conn, header[:]); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(header[:])
	if size > maxFrame {
		return nil, fmt.Errorf("a frame of %d bytes is over the limit of %d", size, maxFrame)
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(conn, body); err != nil {
		return nil, err
	}
	m := new(M)
	if err := json.Unmarshal(body, m); err != nil {
		return nil, fmt.Errorf("malformed frame: %w", err)
	}
	return m, nil
}

package kvpsend

import (
	"encoding/binary"
	"encoding/json"
	"errors"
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
	maxInstance = 64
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

	// Name servers of the first release say none of the following, and get none of what is new in an update.
	Instance string   `json:"instance,omitempty"`
	Succeeds string   `json:"succeeds,omitempty"` // an instance that is known to have stopped answering
	Serves   Identity `json:"serves,omitzero"`
	Refusal  string   `json:"refusal,omitempty"`
	Drifted  bool     `json:"drifted,omitempty"` // it has failed an audit, and wants a snapshot

	Tokens    []Record `json:"tokens,omitempty"`
	More      bool     `json:"more,omitempty"`   // the tokens go on in the next frame
	AgeMillis int64    `json:"age_ms,omitempty"` // since a sender last confirmed them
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

	Database *Identity `json:"database,omitempty"`
	Question bool      `json:"question,omitempty"` // apply nothing; only say whether the database would be refused
	Diverged bool      `json:"diverged,omitempty"` // the database has lost From; a question then asks for the tokens
	Audit    *step     `json:"audit,omitempty"`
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

// sendUpdate spreads a snapshot over as many frames as it needs.
func sendUpdate(conn net.Conn, u *update) error {
	for part, rest := *u, u.Records; ; {
		n := min(len(rest), maxBatch)
		part.Records, part.More, rest = rest[:n], n < len(rest), rest[n:]
		if err := send(conn, &part); err != nil || !part.More {
			return err
		}
	}
}

// sendReport spreads tokens over as many frames as they need.
func sendReport(conn net.Conn, r *report) error {
	for part, rest := *r, r.Tokens; ; {
		n := min(len(rest), maxBatch)
		part.Tokens, part.More, rest = rest[:n], n < len(rest), rest[n:]
		if err := send(conn, &part); err != nil || !part.More {
			return err
		}
	}
}

func receiveReport(conn net.Conn, timeout time.Duration, wantTokens bool) (*report, error) {
	var tokens []Record
	for {
		part, err := receive[report](conn, timeout)
		if err != nil {
			return nil, err
		}
		tokens = append(tokens, part.Tokens...)
		if !part.More {
			part.Tokens = tokens
			return part, nil
		}
		if !wantTokens || len(part.Tokens) == 0 || len(tokens) > maxRecords {
			return nil, errors.New("malformed report")
		}
	}
}

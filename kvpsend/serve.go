package kvpsend

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"time"
)

const idleTimeout = maxLease

// Serve follows one sender, which the caller has authenticated, until the link or ctx ends. It closes conn.
func (r *Receiver) Serve(ctx context.Context, conn net.Conn) error {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	r.mu.RLock()
	rep := r.report()
	r.mu.RUnlock()
	for {
		// A lease runs from before the report that it answers, so a delay can only shorten it.
		asked := time.Now()
		if err := sendReport(conn, rep); err != nil {
			return err
		}
		u, err := receive[update](conn, idleTimeout)
		if err != nil {
			return err
		}
		if u.To.Revision <= 0 || u.LeaseMillis < 0 || u.LeaseMillis > maxLease.Milliseconds() {
			return errors.New("malformed update")
		}
		var snapshot map[string][]Record
		if u.Snapshot {
			snapshot, err = receiveSnapshot(conn, u)
			if err != nil {
				return err
			}
		}
		rep = r.handle(u, snapshot, asked)
		if rep.Refusal != "" {
			level := slog.LevelError
			if rep.Refusal == fedFromAnotherCopy {
				level = slog.LevelWarn
			}
			r.logRefusals.Do(func() { r.log.Log(ctx, level, "refused a sender", "from", conn.RemoteAddr(), "reason", rep.Refusal) })
		}
	}
}

func receiveSnapshot(conn net.Conn, part *update) (_ map[string][]Record, err error) {
	records := map[string][]Record{}
	for count := 0; ; {
		count += len(part.Records)
		if count > maxRecords {
			return nil, errors.New("the snapshot has too many records")
		}
		for _, rec := range part.Records {
			records[rec.Name] = append(records[rec.Name], rec)
		}
		if !part.More {
			return records, nil
		}
		part, err = receive[update](conn, sendTimeout)
		if err != nil {
			return nil, err
		}
	}
}

// handle refuses, answers or applies an update, and returns the report that follows it.
func (r *Receiver) handle(u *update, snapshot map[string][]Record, asked time.Time) *report {
	r.mu.Lock()
	defer r.mu.Unlock()
	refusal := r.admit(u)
	holds := refusal == "" && !u.Question && r.apply(u, snapshot, asked)
	rep := r.report()
	rep.Holds, rep.Refusal = holds, refusal
	switch {
	case refusal != "":
		r.counts.Refusals++
	case u.Question && u.Diverged && u.From == r.position:
		rep.Tokens = r.tokens()
		rep.AgeMillis = max(time.Since(r.updated), 0).Milliseconds()
	}
	return rep
}

// report needs the lock.
func (r *Receiver) report() *report {
	return &report{
		Version:  protocolVersion,
		Zone:     r.zone,
		Position: r.position,
		Leased:   r.freshness() == Current,
		Instance: r.instance,
		Succeeds: r.succeeds,
		Serves:   r.binding.Serves,
		Drifted:  r.awaitsRepair(),
	}
}

func (r *Receiver) tokens() (tokens []Record) {
	for _, set := range r.records {
		for _, record := range set {
			if record.Type == "TXT" {
				tokens = append(tokens, record)
			}
		}
	}
	return tokens
}

package kvpsend

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

const (
	maxRetired = 64

	// A second rewind this soon after the first looks like two live copies that cannot be told apart.
	rewindPause = time.Minute
	// Senders that name no database are trusted again once no sender has named one for this long.
	downgradePause = time.Minute
)

// Senders know these refusals by their words.
const (
	// These two end by themselves once the lease from before has run out, as after a move or a second restore.
	fedFromAnotherCopy = "it is being fed from another copy of the sender's database"
	fedAnotherHistory  = "it is being fed a history that the sender's database lacks"

	oldPrimary = "the sender's database is an old primary"
)

// Remedy tells an operator what to do about the reason that a name server gives for refusing a database.
func Remedy(reason string) string {
	if strings.HasPrefix(reason, oldPrimary) {
		// Adopting it would throw away all that was written since the failover.
		return "shut the old primary down, or restart this node with a URL that names only the promoted server"
	}
	return "restart this node on the right database; or, if this one is meant to replace the other, run certloop-server adopt-database"
}

// binding is what a name server knows of the database that it serves. Its exported fields are kept on disk.
type binding struct {
	Serves  Identity `json:"serves,omitzero"`   // zero until a sender has named one
	Retired []string `json:"retired,omitempty"` // the copies of it that were served before

	namedSenderHeard time.Time
	namedLeaseEnd    time.Time // of the leases from senders that name their database
	rewound          time.Time // when a rewind was last taken, or refused
}

// samePlace reports whether two identities are of the same database on the same primary, as far as can be told.
func samePlace(a, b Identity) bool {
	return a.ID == b.ID && (a.Copy == "" || b.Copy == "" || a.Copy == b.Copy && a.Timeline == b.Timeline)
}

// adopts reports whether an operator has chosen offered in place of served.
func adopts(offered, served Identity) bool {
	return offered.Generation > served.Generation && slices.Contains(strings.Fields(offered.Replaces), served.ID)
}

// admit returns why the name server refuses an update, or "". The caller holds the lock.
func (r *Receiver) admit(u *update) (refusal string) {
	if u.Database == nil {
		return r.admitUnnamed(u)
	}
	b, offered := &r.binding, *u.Database
	switch {
	case adopts(offered, b.Serves):
	case b.Serves.ID == "" || samePlace(offered, b.Serves):
		refusal = r.admitDivergence(u)
	case offered.ID != b.Serves.ID:
		// A database in which nothing was ever published gives way, in case its sender merely came first.
		if r.position.Revision > 1 || u.To.Revision <= 1 {
			refusal = fmt.Sprintf("it serves the database %s, and the sender has %s", b.Serves.ID, offered.ID)
		}
	default:
		refusal = r.admitCopy(offered)
	}
	if refusal == "" {
		b.namedSenderHeard = time.Now()
	}
	return refusal
}

// admitCopy decides between two copies of one database.
func (r *Receiver) admitCopy(offered Identity) (refusal string) {
	b := &r.binding
	switch {
	case offered.Generation < b.Serves.Generation || slices.Contains(b.Retired, offered.Copy):
		return "it has moved on to another copy of the sender's database"
	case offered.Copy != b.Serves.Copy && time.Now().Before(b.namedLeaseEnd):
		return fedFromAnotherCopy
	case offered.Copy != b.Serves.Copy:
		return ""
	case offered.Timeline < b.Serves.Timeline:
		return fmt.Sprintf("%s: it is on timeline %d, and a replica has been promoted to %d", oldPrimary, offered.Timeline, b.Serves.Timeline)
	}
	// The old primary is shut out at once, so that it adds no token while the others are being rescued.
	r.bind(offered, time.Time{})
	return ""
}

// admitDivergence keeps two histories from taking turns when nothing else tells which is the right one.
func (r *Receiver) admitDivergence(u *update) (refusal string) {
	b := &r.binding
	if !u.Diverged || u.From != r.position || r.freshness() != Current {
		return ""
	}
	if b.Serves.ID != "" && time.Since(b.rewound) > rewindPause {
		return ""
	}
	b.rewound = time.Now()
	return fedAnotherHistory
}

// admitUnnamed is for senders of the first release. Their changes prove their history, but their snapshots do not.
func (r *Receiver) admitUnnamed(u *update) (refusal string) {
	b := &r.binding
	if !u.Snapshot || u.From != r.position || b.Serves.ID == "" {
		return ""
	}
	plausible := u.To.Revision > r.position.Revision || time.Since(b.namedSenderHeard) > downgradePause
	if plausible && r.freshness() != Current {
		return ""
	}
	return fmt.Sprintf("it serves the database %s, and a sender that names none has a different history", b.Serves.ID)
}

// bind notes that the records are those of a database, whose sender has leased them until leaseEnd.
func (r *Receiver) bind(offered Identity, leaseEnd time.Time) {
	b := &r.binding
	if leaseEnd.After(b.namedLeaseEnd) {
		b.namedLeaseEnd = leaseEnd
	}
	old := b.Serves
	next := offered
	next.Replaces = ""
	if old.ID == next.ID {
		next.Generation = max(next.Generation, old.Generation) // an older backup has a lower one
		if next.Copy == "" {
			next.Copy, next.Timeline = old.Copy, old.Timeline
		}
	}
	if next == old {
		return
	}
	if old.ID != next.ID || adopts(offered, old) {
		b.Retired = nil
	} else if old.Copy != next.Copy && old.Copy != "" {
		b.Retired = append(b.Retired[max(0, len(b.Retired)-maxRetired+1):], old.Copy)
	}
	b.Serves = next
	r.unsaved.addHeader()
	r.log.Info("serving a database", "database", next.ID, "copy", next.Copy, "timeline", next.Timeline)
}

// noteDivergence is called when a snapshot has replaced records from a history that the database lacks.
func (r *Receiver) noteDivergence(u *update) {
	if u.Database == nil || r.binding.Serves.ID != "" && r.binding.Serves.ID != u.Database.ID {
		return
	}
	r.binding.rewound = time.Now()
	r.counts.Rewinds++
	r.log.Error("the database was rewound; following it", "lost_revision", u.From.Revision)
}

package kvpsend

import (
	"context"
	"time"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state/model"
)

// duplicated reports whether two processes with a name server's key are both having their leases renewed.
// After a mere restart, the renewals of the first end within a lease. The caller holds the lock.
func (s *Sender) duplicated(receiver string) bool {
	now := time.Now()
	var live []sighting
	for _, seen := range s.sighted {
		if seen.Receiver == receiver && seen.Instance != "" && now.Before(seen.over()) {
			live = append(live, seen)
		}
	}
	for _, a := range live {
		for _, b := range live {
			bothKnown := wait.Later(a.first, b.first).Add(max(a.Duration, b.Duration))
			if a.Instance != b.Instance && a.since.After(bothKnown) && b.since.After(bothKnown) {
				return true
			}
		}
	}
	return false
}

// watchForDuplicates tells the operator of name servers that share a key. The promise holds meanwhile,
// since each process has leases of its own, but every publish waits for the other sender's heartbeat.
func (s *Sender) watchForDuplicates(ctx context.Context) {
	const detail = "two name servers are running with its key"
	logged := map[*link]bool{}
	for wait.For(ctx, s.heartbeat()) == nil {
		for _, l := range s.links {
			s.mu.Lock()
			duplicated := s.duplicated(l.ID)
			s.mu.Unlock()
			if duplicated && !logged[l] {
				s.log.Error(detail+"; stop one, or give it a key of its own", "nameserver", l.Name)
			}
			logged[l] = duplicated
			if duplicated {
				s.noteProblem(ctx, Problem{Receiver: l.ID, Name: l.Name, Kind: model.ProblemDuplicate, Detail: detail})
			}
		}
	}
}

package kvpsend

import (
	"context"
	"time"

	"github.com/certloop/certloop/internal/wait"
)

// An audit reads every record, so the pause after it grows with the time that it took.
const (
	auditPauseFactor    = 200
	minAuditPauseFactor = 10 // when a name server has connected, and so an audit is wanted soon
	auditTimeout        = 5 * time.Minute
)

// runAudits sums up the database's records now and then. The links pass each sum on, and a name server
// whose own differs asks for a snapshot.
func (s *Sender) runAudits(ctx context.Context) {
	for took := time.Duration(0); sleep(ctx, max(2*s.lease, auditPauseFactor*took), s.auditSoon); {
		start := time.Now()
		timed, cancel := context.WithTimeout(ctx, auditTimeout)
		digest, at, err := s.recovery.Digest(timed)
		cancel()
		if err == nil {
			took = time.Since(start)
			s.audit.Store(&step{at, digest})
			s.Kick()
		} else if ctx.Err() == nil {
			s.log.Debug("could not audit the name servers", "error", err)
		}
		if wait.For(ctx, max(s.heartbeat(), minAuditPauseFactor*took)) != nil {
			return
		}
	}
}

package server

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/certloop/certloop/cmd/internal/checkup"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/kvpsend"
	"github.com/certloop/certloop/state/db"
	"github.com/certloop/certloop/state/model"
)

const maxClockDifference = time.Minute

// checkDatabase reports what the senders have noted in the database, and how safely it keeps its commits.
func (e *examination) checkDatabase(ctx context.Context) {
	f := checkup.Finding{Check: "identity of the database", OK: true, Expected: "a database that opens", Fix: "check the setting database"}
	store, err := db.Open(ctx, e.Database)
	if err != nil {
		e.report.Add(f, err)
		return
	}
	defer store.Close()
	d, err := store.Describe(ctx)
	f.Found = fmt.Sprintf("%s, at revision %d", d.Identity.ID, d.Latest)
	if !e.report.Add(f, err) {
		return
	}
	e.checkRewinds(ctx, store)
	e.checkProblems(ctx, store)
	if db.IsPostgres(e.Database) {
		e.checkDurability(ctx, store)
		e.checkClock(ctx, store)
	}
}

// DescribeRewind words a rewind for an operator.
func DescribeRewind(r db.Rewind) string {
	return fmt.Sprintf("rewound: at %s, %s had changes up to revision %d that the database lacked (its own ended at %d); tokens put back: %d",
		text.Time(r.Noticed), r.NameServer, r.Reached, r.Latest, r.Tokens)
}

func (e *examination) checkRewinds(ctx context.Context, store *db.Store) {
	rewinds, err := store.Rewinds(ctx)
	f := checkup.Finding{
		Check: "history of the database", OK: len(rewinds) == 0, Expected: "every change that has reached a name server", Found: "no rewind noted",
		Fix: "do again what was lost: disable installations, cancel codes and revoke certificates, as the log shows them;\n" +
			"enrol the devices that are unknown now; then run certloop-server acknowledge-rewind",
	}
	if len(rewinds) > 0 {
		var lines []string
		for _, r := range rewinds {
			lines = append(lines, DescribeRewind(r))
		}
		f.Found = strings.Join(lines, "\n")
	}
	e.report.Add(f, err)
}

func (e *examination) checkProblems(ctx context.Context, store *db.Store) {
	problems, err := store.Problems(ctx)
	if len(problems) == 0 {
		e.report.Add(checkup.Finding{
			Check: "notes of the senders", OK: true, Expected: "notes that can be read", Found: "no refusal and no shared key", Fix: "see the database's log",
		}, err)
	}
	for _, p := range problems {
		f := checkup.Finding{Check: "name server " + p.Name, Found: p.Detail, Expected: "one process for each link key"}
		f.Fix = "stop one of them, or give it a key of its own with certloop-server keygen"
		if p.Kind == model.ProblemRefused {
			f.Expected, f.Found = "it serves this database", "it refuses this database: "+p.Detail
			f.Fix = kvpsend.Remedy(p.Detail)
		}
		e.report.Add(f, nil)
	}
}

func (e *examination) checkDurability(ctx context.Context, store *db.Store) {
	d, err := store.Durability(ctx)
	f := checkup.Finding{Check: "durability of the database", OK: true, Expected: "no commit is lost in a crash or a failover", Fix: "see the database's log"}
	switch {
	case err != nil:
		e.report.Add(f, err)
	case d.Stalled:
		e.stalled = true
		f.OK, f.Expected = false, "commits that end"
		f.Found = "commits wait for a synchronous standby that does not answer, so nothing can be published"
		f.Fix = "start the standby; or, until there is one, empty synchronous_standby_names and reload PostgreSQL"
		e.report.Add(f, nil)
	case !d.Fsync:
		f.Found, f.Fix = "fsync is off, so a power cut can lose commits", "set fsync = on"
		e.report.Warn(f)
	case d.Replicas > 0 && !d.Synchronous:
		f.Found = "replication is asynchronous, so a failover can lose commits"
		f.Fix = "set synchronous_standby_names, and synchronous_commit = on; publishing then needs a standby to be up"
		e.report.Warn(f)
	case d.Replicas > 0:
		f.Found = "commits wait for a standby"
		e.report.Add(f, nil)
	default:
		f.Found = "commits are synced, and PostgreSQL knows of no standby"
		e.report.Add(f, nil)
	}
}

func (e *examination) checkClock(ctx context.Context, store *db.Store) {
	now, err := store.Now(ctx)
	difference := time.Since(now).Abs().Round(time.Second)
	if err == nil && difference >= maxClockDifference {
		e.report.Warn(checkup.Finding{
			Check: "clock", Expected: "the database's time, by which tokens expire", Found: fmt.Sprint("this machine's differs by ", difference),
			Fix: "run NTP on both machines",
		})
	}
}

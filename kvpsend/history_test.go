package kvpsend

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/state/model"
)

// use points both senders at a database.
func (c *cluster) use(m *memory) {
	c.db[0].Store(m)
	c.db[1].Store(m)
}

func (c *cluster) sender(n int) *Sender     { return c.senders[n].live.Load().part }
func (c *cluster) receiver(n int) *Receiver { return c.receivers[n].live.Load().part }

// settle lets every lease and retry run its course.
func (c *cluster) settle() {
	for range 150 {
		time.Sleep(100 * time.Millisecond)
		c.checkPromise()
	}
}

func (c *cluster) expectRefused(sender int, reason string) {
	c.t.Helper()
	_, err := c.change(sender, "refused", false)
	h.Fails(c.t, err, "refuses this database", reason)
	h.Fails(c.t, c.sender(sender).Ready(c.ctx), reason)
}

// expectSameRecords expects both name servers to have exactly what the database has.
func (c *cluster) expectSameRecords() {
	c.t.Helper()
	want := c.db[0].Load().clone().records
	for n := range 2 {
		count, _ := c.receiver(n).Status()
		h.Equal(c.t, "records at a name server", count, len(want))
		for record := range want {
			served, _ := c.receiver(n).Lookup([]byte(record.Name))
			h.Equal(c.t, record.Name+" is served", slices.Contains(served, record), true)
		}
	}
}

func (m *memory) rewindCount() (n int) {
	m.locked(func() { n = len(m.rewinds) })
	return n
}

// adopt is what the operator's command does.
func (m *memory) adopt() {
	m.locked(func() {
		p := m.problems[model.ProblemRefused]
		m.identity.Generation, m.identity.Replaces = max(m.identity.Generation, p.Generation)+1, p.Serves
	})
}

// changeHistory makes one of an operator's mistakes or repairs, and ends with both senders on one database again.
// backup is an earlier state of that database.
func (c *cluster) changeHistory(random *rand.Rand, backup *memory) {
	first, live := random.IntN(2), c.db[0].Load()
	live.locked(func() { backup.identity = live.identity })
	delay := time.Duration(random.Int64N(int64(8 * time.Second)))
	switch random.IntN(5) {
	case 0: // restored in place
		c.use(backup)
	case 1: // a lagging replica is promoted, and one sender stays on the old primary for a while
		backup.identity.Timeline++
		c.db[first].Store(backup)
		time.Sleep(delay)
		c.use(backup)
	case 2: // restored elsewhere, and the senders follow one by one
		backup.identity.Copy = fmt.Sprint(random.Int64())
		c.db[first].Store(backup)
		time.Sleep(delay)
		c.use(backup)
	case 3: // one sender is given an empty database
		c.db[first].Store(newMemory())
		c.startSender(first)
		time.Sleep(delay)
		c.use(live)
	default: // restored in place, while a name server loses its disk
		c.use(backup)
		c.startReceiver(first)
	}
}

// The rescue needs a name server that has the tokens and can be reached, so here only senders and disks fail besides.
func TestPromiseHoldsWhenTheHistoryChanges(t *testing.T) {
	kept, rewinds, repairs := 0, uint64(0), uint64(0)
	// In seed 57 the only name server that has the lost tokens restarts while the other is being let in.
	schedules := map[uint64]bool{57: true}
	for seed := range *seeds {
		schedules[seed] = true
	}
	for _, seed := range slices.Sorted(maps.Keys(schedules)) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			simulate(t, func(c *cluster) {
				c.rewinding = true
				c.expectPublish(0, "first", 0, time.Second)
				var clients sync.WaitGroup
				clients.Go(func() {
					random := rand.New(rand.NewPCG(seed, 1))
					for n := range 150 {
						sender, remove := random.IntN(2), random.IntN(4) == 0
						clients.Go(func() {
							if _, err := c.change(sender, fmt.Sprint("token", n), false); err == nil && remove {
								_, _ = c.change(1-sender, fmt.Sprint("token", n), true)
							}
						})
						time.Sleep(time.Duration(random.IntN(1000)) * time.Millisecond)
						c.checkPromise()
					}
				})
				random := rand.New(rand.NewPCG(seed, 2))
				for range 3 {
					backup := c.db[0].Load().clone()
					time.Sleep(time.Duration(random.IntN(4000)) * time.Millisecond)
					c.changeHistory(random, backup)
					time.Sleep(time.Duration(random.IntN(1500)) * time.Millisecond)
					rewinds += c.receiver(0).Counts().Rewinds
					switch n := random.IntN(2); random.IntN(3) {
					case 0:
						c.startSender(n)
					case 1:
						c.restartFromDisk(n, n)
					default: // a row comes without a change, as in a restore that was read halfway
						db := c.db[0].Load()
						db.locked(func() {
							db.records[Record{Name: fmt.Sprint("drift", random.Int64()), Type: "A", Value: "192.0.2.1"}] = true
						})
					}
					c.settle()
				}
				clients.Wait()
				c.expectPublish(0, "last at 0", 0, 50*time.Millisecond)
				c.expectPublish(1, "last at 1", 0, 50*time.Millisecond)
				h.Equal(t, "both name servers answer", c.freshness(0) == Current && c.freshness(1) == Current, true)
				c.settle()
				c.expectSameRecords()
				kept += len(c.promised)
				repairs += c.receiver(0).Counts().Repairs
			})
		})
	}
	if kept < int(*seeds)*40 || rewinds < *seeds/2 || repairs < *seeds/5 {
		t.Fatalf("only %d promises were made, and %d rewinds and %d repairs seen, so little was tested", kept, rewinds, repairs)
	}
}

func TestRestoreLosesAddressesButNoToken(t *testing.T) {
	simulate(t, func(c *cluster) {
		live := c.db[0].Load()
		live.commit("in the backup", false)
		backup := live.clone()
		for n := range 2*maxBatch + 10 {
			live.commit(fmt.Sprint("bulk", n), false)
		}
		live.locked(func() { live.log(Record{Name: "device", Type: "A", Value: "192.0.2.1"}, false) })
		c.expectPublish(0, "lost", 0, time.Second)
		c.use(backup)
		c.expectPublish(0, "after", 0, time.Second)
		count, _ := c.receiver(1).Status()
		h.Equal(t, "records", count, 2*maxBatch+13)
		h.Equal(t, "rewinds noted", backup.rewindCount(), 1)
	})
}

func TestSecondRestoreOnlyWaitsForTheLease(t *testing.T) {
	simulate(t, func(c *cluster) {
		for n := range 2 {
			backup := c.db[0].Load().clone()
			c.expectPublish(0, fmt.Sprint("lost", n), 0, time.Second)
			c.use(backup)
			c.settle()
		}
		c.expectPublish(0, "after", 0, time.Second)
		h.Contains(t, c.logs[0].String(), "waiting for that to run out")
		h.Equal(t, "the log reports a refusal", strings.Contains(c.logs[0].String(), "refuses this database"), false)
	})
}

// The name server that refuses the sender is the only one with the tokens. The other must not answer from that sender.
func TestNameServerThatWasDownIsNotLetInDuringARefusal(t *testing.T) {
	for name, leave := range map[string]func(c *cluster, old *memory){
		"a second restore": func(c *cluster, old *memory) {
			c.expectPublish(1, "lost", 0, 2*DefaultLease)
			c.use(old.clone())
			c.settle()
			c.expectPublish(1, "missed", 0, 2*DefaultLease)
			c.use(old)
		},
		"a failover": func(c *cluster, old *memory) {
			promoted := old.clone()
			promoted.identity.Timeline++
			c.db[1].Store(promoted)
			c.expectPublish(1, "missed", 0, 2*DefaultLease)
		},
		"an adoption": func(c *cluster, _ *memory) {
			other := newMemory()
			c.db[1].Store(other)
			c.settle()
			other.adopt()
			c.settle()
			c.expectPublish(1, "missed", 0, 2*DefaultLease)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(c *cluster) {
				c.expectPublish(0, "before", 0, time.Second)
				c.restartFromDisk(2, 1) // out of reach, it keeps the disk
				c.receivers[1].kill()
				leave(c, c.db[0].Load().clone())
				c.wires[1][1][0].shut(DefaultLease / 2) // so that the sender that stayed behind comes first
				c.restartFromDisk(1, 2)
				c.settle()
				c.expectPublish(1, "after", 0, time.Second)
				h.Equal(t, "in the end it answers", c.freshness(1), Current)
			})
		})
	}
}

func TestHangingDatabaseIsNamed(t *testing.T) {
	simulate(t, func(c *cluster) {
		c.expectPublish(0, "before", 0, time.Second)
		c.toDB[0].shut(3 * DefaultLease)
		c.wires[1][0][0].shut(3 * DefaultLease)
		time.Sleep(2 * DefaultLease)
		h.Fails(t, c.sender(0).Ready(c.ctx), "waiting for the database")
		h.Contains(t, c.logs[0].String(), "the database is slow to answer")
		h.Equal(t, "a silent name server is blamed on the database", strings.Contains(c.logs[1].String(), "database"), false)
	})
}

func TestOldPrimaryCannotUndoTheNewOne(t *testing.T) {
	simulate(t, func(c *cluster) {
		c.expectPublish(0, "before", 0, time.Second)
		promoted := c.db[0].Load().clone()
		promoted.identity.Timeline++
		c.db[1].Store(promoted)
		c.expectPublish(1, "on the new primary", 0, DefaultLease)
		c.settle()
		c.expectRefused(0, "old primary")
		h.Contains(t, c.logs[0].String(), "shut the old primary down")
		h.Equal(t, "the log suggests adopting it", strings.Contains(c.logs[0].String(), "adopt-database"), false)

		t.Log("not even when it is alone, and the name servers have restarted")
		c.senders[1].kill()
		c.restartFromDisk(0, 0)
		c.startReceiver(1)
		c.settle()
		c.expectRefused(0, "old primary")
		h.Equal(t, "the name server that has lost its disk", c.freshness(1), Empty)
		h.Equal(t, "rewinds noted", promoted.rewindCount(), 0)
	})
}

func TestStaleCopyWaitsForTheLiveOneToEnd(t *testing.T) {
	simulate(t, func(c *cluster) {
		c.expectPublish(0, "before", 0, time.Second)
		original, stale := c.db[0].Load(), c.db[0].Load().clone()
		stale.identity.Copy = "staging"
		c.expectPublish(0, "after the copy", 0, time.Second)
		c.db[1].Store(stale)
		c.settle()
		c.expectRefused(1, "being fed from another copy")
		c.expectPublish(0, "meanwhile", 0, 50*time.Millisecond)

		c.senders[0].kill()
		c.settle()
		c.expectPublish(1, "on the copy", 0, time.Second)
		c.startSender(0)
		c.settle()
		c.expectRefused(0, "moved on to another copy")
		original.adopt()
		c.settle()
		c.expectPublish(0, "back again", 0, time.Second)
		c.expectRefused(1, "moved on to another copy")
	})
}

func TestCopiesThatLookAlikeDoNotTakeTurns(t *testing.T) {
	simulate(t, func(c *cluster) {
		c.expectPublish(0, "before", 0, time.Second)
		c.db[1].Store(c.db[0].Load().clone())
		for n := range 200 {
			_, _ = c.change(n%2, fmt.Sprint("token", n), false)
			time.Sleep(time.Second)
		}
		h.Equal(t, "rewinds", c.receiver(0).Counts().Rewinds, 1)
	})
}

func TestAnotherDatabaseIsRefusedUntilAdopted(t *testing.T) {
	simulate(t, func(c *cluster) {
		c.expectPublish(0, "before", 0, time.Second)
		other := newMemory()
		c.db[1].Store(other)
		c.settle()
		c.expectRefused(1, "it serves the database")
		c.expectPublish(0, "meanwhile", 0, 50*time.Millisecond)
		other.adopt()
		c.settle()
		c.expectPublish(1, "adopted", 0, 50*time.Millisecond)
		c.expectRefused(0, "it serves the database")
		h.Equal(t, "rewinds noted", other.rewindCount(), 0)
	})
}

func TestEmptyDatabaseThatComesFirstGivesWay(t *testing.T) {
	simulate(t, func(c *cluster) {
		c.settle()
		used := newMemory()
		used.commit("old", false)
		c.db[1].Store(used)
		c.settle()
		c.expectPublish(1, "new", 0, 50*time.Millisecond)
		c.expectRefused(0, "it serves the database")
	})
}

func TestEmptyDatabaseBesideAReleasedSender(t *testing.T) {
	for wrong := range 2 {
		simulate(t, func(c *cluster) {
			c.senders[1].kill()
			c.released[0] = true
			c.startSender(0)
			c.startReceiver(0)
			c.startReceiver(1)
			c.db[wrong].Store(newMemory())
			c.senders[wrong].kill()
			c.startSender(1 - wrong)
			c.expectPublish(1-wrong, "before", 0, 2*DefaultLease)
			c.startSender(wrong)
			c.settle()
			h.Equal(t, "the wrong sender is ready", c.sender(wrong).Ready(c.ctx) == nil, false)
			c.expectPublish(1-wrong, "after", 0, 50*time.Millisecond)
		})
	}
}

func TestAuditMendsDrift(t *testing.T) {
	simulate(t, func(c *cluster) {
		c.expectPublish(0, "before", 0, time.Second)
		c.settle()
		h.Equal(t, "repairs without drift", c.receiver(0).Counts().Repairs, 0)
		db := c.db[0].Load()
		db.locked(func() { db.records[token("past the history")] = true })
		for n := range 1000 {
			c.expectPublish(n%2, fmt.Sprint("busy", n), 0, 100*time.Millisecond)
			time.Sleep(10 * time.Millisecond)
		}
		c.promised["past the history"] = true
		c.checkPromise()
		h.Equal(t, "repairs", fmt.Sprint(c.receiver(0).Counts().Repairs, c.receiver(1).Counts().Repairs), "1 1")
	})
}

func TestTwinNameServerIsDetected(t *testing.T) {
	simulate(t, func(c *cluster) {
		duplicated := func() string {
			return fmt.Sprint(c.sender(0).Health()[1].Duplicated, c.sender(1).Health()[1].Duplicated)
		}
		c.expectPublish(0, "before", 0, time.Second)
		c.restartFromDisk(1, 1)
		for range 200 {
			time.Sleep(100 * time.Millisecond)
			h.Equal(t, "after a mere restart", duplicated(), "false false")
		}
		c.restartFromDisk(2, 1)
		c.toTwin[1].Store(true)
		c.startSender(1)
		for n := range 20 {
			c.expectPublish(n%2, fmt.Sprint("token", n), 0, DefaultLease)
		}
		h.Equal(t, "with twins", duplicated(), "true true")
		c.receivers[1].kill()
		c.settle()
		h.Equal(t, "once one has stopped", duplicated(), "false false")
	})
}

func TestSyncToNoticesAnotherHistory(t *testing.T) {
	simulate(t, func(c *cluster) {
		elsewhere := newMemory().commit("token", false)
		h.Equal(t, "error", c.sender(0).SyncTo(c.ctx, elsewhere), ErrUnknownPosition)
	})
}

func TestOrderlyRestartHoldsNothingUp(t *testing.T) {
	simulate(t, func(c *cluster) {
		c.settle()
		c.expectPublish(0, "before", 0, time.Second)
		old := c.receiver(1)
		old.mu.Lock()
		old.stopped = true
		old.mu.Unlock()
		h.Equal(t, "a name server that has stopped", c.freshness(1), Stale)
		c.restartFromDisk(1, 1)
		c.expectPublish(0, "after", 0, 100*time.Millisecond)
	})
}

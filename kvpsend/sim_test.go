package kvpsend

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/wait"
)

var seeds = flag.Uint64("seeds", 25, "how many fault schedules to simulate")

const zone = "zone.test"

// memory is a database.
type memory struct {
	mu      sync.Mutex
	history []Change
	leases  map[leaseKey]Lease
}

func newMemory() *memory {
	return &memory{history: []Change{{Position: Position{Revision: 1, Stamp: rand.Int64()}, Deleted: true}}, leases: map[leaseKey]Lease{}}
}

func token(name string) Record { return Record{Name: name, Type: "TXT", Value: name} }

func (m *memory) commit(name string, deleted bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.history = append(m.history, Change{Position: Position{Revision: int64(len(m.history) + 1), Stamp: rand.Int64()}, Record: token(name), Deleted: deleted})
}

// gate holds up whatever passes it while it is shut: a paused process, or a partition that TCP outlives.
type gate struct {
	until atomic.Int64 // Unix nanoseconds
}

func (g *gate) shut(d time.Duration) { g.until.Store(time.Now().Add(d).UnixNano()) }

func pass(ctx context.Context, gates ...*gate) error {
	for {
		var left time.Duration
		for _, g := range gates {
			left = max(left, time.Until(time.Unix(0, g.until.Load())))
		}
		if left <= 0 {
			return ctx.Err()
		}
		if err := wait.For(ctx, left); err != nil {
			return err
		}
	}
}

// access is one sender's way to the database. Both a question and its answer take time, and can be held up.
type access struct {
	Source // the simulation has no mirrors, and so no cursors
	*memory
	gates []*gate
}

func (a access) do(ctx context.Context, f func()) error {
	time.Sleep(time.Millisecond)
	if err := pass(ctx, a.gates...); err != nil {
		return err
	}
	a.mu.Lock()
	f()
	a.mu.Unlock()
	time.Sleep(time.Millisecond)
	return pass(ctx, a.gates...)
}

func (a access) Snapshot(ctx context.Context) (records []Record, at Position, err error) {
	err = a.do(ctx, func() {
		set := map[Record]bool{}
		for _, c := range a.history {
			if at, set[c.Record] = c.Position, true; c.Deleted {
				delete(set, c.Record)
			}
		}
		records = slices.Collect(maps.Keys(set))
	})
	return records, at, err
}

func (a access) Changes(ctx context.Context, after Position, limit int) (changes []Change, known bool, err error) {
	err = a.do(ctx, func() {
		n := int(after.Revision)
		if known = n > 0 && n <= len(a.history) && a.history[n-1].Position == after; known {
			changes = slices.Clone(a.history[n:min(n+limit, len(a.history))])
		}
	})
	return changes, known, err
}

func (a access) NoteLease(ctx context.Context, l Lease) error {
	return a.do(ctx, func() { a.leases[leaseKey{l.Receiver, l.Duration}] = l })
}

func (a access) Leases(ctx context.Context) (revision int64, leases []Lease, err error) {
	err = a.do(ctx, func() { revision, leases = int64(len(a.history)), slices.Collect(maps.Values(a.leases)) })
	return revision, leases, err
}

func (a access) DropLease(ctx context.Context, l Lease) error {
	return a.do(ctx, func() {
		if key := (leaseKey{l.Receiver, l.Duration}); a.leases[key].Stamp == l.Stamp {
			delete(a.leases, key)
		}
	})
}

// node is a process that can be killed and started afresh.
type node[T Sender | Receiver] struct {
	pause gate
	live  atomic.Pointer[incarnation[T]]
}

type incarnation[T Sender | Receiver] struct {
	part *T
	ctx  context.Context
	kill context.CancelFunc
}

func (n *node[T]) kill() {
	if old := n.live.Swap(nil); old != nil {
		old.kill()
	}
}

func (n *node[T]) start(ctx context.Context, part *T) context.Context {
	n.kill()
	ctx, kill := context.WithCancel(ctx)
	n.live.Store(&incarnation[T]{part, ctx, kill})
	return ctx
}

// cluster is two senders and two name servers, on fake time.
type cluster struct {
	t         *testing.T
	ctx       context.Context
	wg        sync.WaitGroup
	db        *memory
	senders   [2]node[Sender]
	receivers [2]node[Receiver]
	toDB      [2]gate
	wires     [2][2][2]gate // by sender, receiver and direction
	leases    [2]time.Duration

	mu       sync.Mutex
	promised map[string]bool // true: must be there; false: must be gone
}

func simulate(t *testing.T, test func(*cluster)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithCancel(t.Context())
		c := &cluster{t: t, ctx: ctx, db: newMemory(), promised: map[string]bool{}}
		defer c.wg.Wait()
		defer stop()
		for n := range 2 {
			c.startReceiver(n)
			c.startSender(n)
		}
		test(c)
	})
}

func (c *cluster) startReceiver(n int) { c.receivers[n].start(c.ctx, NewReceiver(zone)) }

func (c *cluster) startSender(n int) {
	o := SenderOptions{Zone: zone, Lease: c.leases[n], Source: access{nil, c.db, []*gate{&c.toDB[n], &c.senders[n].pause}}}
	for r := range 2 {
		o.Peers = append(o.Peers, Peer{ID: fmt.Sprint("ns", r), Name: fmt.Sprint("ns", r), Dial: func(ctx context.Context) (net.Conn, error) { return c.dial(ctx, n, r) }})
	}
	s, err := NewSender(o)
	h.Check(c.t, err)
	ctx := c.senders[n].start(c.ctx, s)
	c.wg.Go(func() { s.Run(ctx) })
}

func (c *cluster) dial(ctx context.Context, s, r int) (net.Conn, error) {
	if err := pass(ctx, &c.wires[s][r][0], &c.wires[s][r][1], &c.receivers[r].pause); err != nil {
		return nil, err
	}
	receiver := c.receivers[r].live.Load()
	if receiver == nil {
		return nil, errors.New("connection refused")
	}
	near, nearEnd := net.Pipe()
	farEnd, far := net.Pipe()
	c.wg.Go(func() { _ = receiver.part.Serve(receiver.ctx, far) })
	// What is on the wire is delivered late, even after its sender has given up.
	for direction, ends := range [][2]net.Conn{{nearEnd, farEnd}, {farEnd, nearEnd}} {
		c.wg.Go(func() {
			defer ends[1].Close()
			for buffer := make([]byte, 1<<14); ; {
				n, err := ends[0].Read(buffer)
				time.Sleep(time.Millisecond)
				if pass(c.ctx, &c.wires[s][r][direction], &c.senders[s].pause, &c.receivers[r].pause) != nil || err != nil {
					return
				}
				if _, err := ends[1].Write(buffer[:n]); err != nil {
					return
				}
			}
		})
	}
	return near, nil
}

// change commits and waits, as the API does.
func (c *cluster) change(sender int, name string, deleted bool) (time.Duration, error) {
	start := time.Now()
	c.mu.Lock()
	delete(c.promised, name)
	c.mu.Unlock()
	c.db.commit(name, deleted)
	s := c.senders[sender].live.Load()
	if s == nil {
		return 0, errors.New("the sender is down")
	}
	ctx, cancel := context.WithTimeout(s.ctx, 25*time.Second)
	defer cancel()
	if err := s.part.Sync(ctx); err != nil {
		return 0, err
	}
	c.mu.Lock()
	c.promised[name] = !deleted
	c.mu.Unlock()
	c.checkPromise()
	return time.Since(start), nil
}

func (c *cluster) checkPromise() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for n := range c.receivers {
		r := c.receivers[n].live.Load()
		if r == nil {
			continue
		}
		for name, there := range c.promised {
			if records, freshness := r.part.Lookup([]byte(name)); freshness == Current && len(records) > 0 != there {
				c.t.Errorf("name server %d answers for %s with %v", n, name, records)
				delete(c.promised, name)
			}
		}
	}
}

func (c *cluster) expectPublish(sender int, name string, least, most time.Duration) {
	c.t.Helper()
	took, err := c.change(sender, name, false)
	h.Check(c.t, err)
	if took < least || took > most {
		c.t.Fatalf("publishing %s took %s of fake time, want %s to %s", name, took, least, most)
	}
}

func (c *cluster) freshness(n int) Freshness {
	_, f := c.receivers[n].live.Load().part.Status()
	return f
}

func (c *cluster) injectFault(random *rand.Rand) {
	a, b, long := random.IntN(2), random.IntN(2), time.Duration(random.Int64N(int64(12*time.Second)))
	switch random.IntN(10) {
	case 0:
		c.senders[a].kill()
	case 1:
		c.receivers[a].kill()
	case 2, 3:
		c.leases[a] = time.Duration(1+random.IntN(8)) * time.Second
		c.startSender(a)
	case 4:
		c.startReceiver(a)
	case 5:
		c.senders[a].pause.shut(long)
	case 6:
		c.receivers[a].pause.shut(long)
	case 7:
		c.toDB[a].shut(long)
	default:
		c.wires[a][b][random.IntN(2)].shut(long)
	}
}

func TestPromiseHoldsUnderFaults(t *testing.T) {
	kept := 0
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			simulate(t, func(c *cluster) {
				random := rand.New(rand.NewPCG(seed, 0))
				var clients sync.WaitGroup
				for n := range 150 {
					if random.IntN(4) == 0 {
						c.injectFault(random)
					}
					sender, remove := random.IntN(2), random.IntN(2) == 0
					clients.Go(func() {
						if _, err := c.change(sender, fmt.Sprint("token", n), false); err == nil && remove {
							_, _ = c.change(1-sender, fmt.Sprint("token", n), true)
						}
					})
					time.Sleep(time.Duration(random.IntN(800)) * time.Millisecond)
					c.checkPromise()
				}
				clients.Wait()
				kept += len(c.promised)

				// Any one sender and any one name server are enough.
				sender, receiver := random.IntN(2), random.IntN(2)
				c.senders[1-sender].kill()
				c.receivers[1-receiver].kill()
				c.startSender(sender)
				c.startReceiver(receiver)
				time.Sleep(30 * time.Second)
				c.expectPublish(sender, "last", 0, 50*time.Millisecond)
			})
		})
	}
	if kept < int(*seeds)*30 {
		t.Fatalf("only %d promises were made, so little was tested", kept)
	}
}

func TestDeadNameServerCostsOneLease(t *testing.T) {
	simulate(t, func(c *cluster) {
		time.Sleep(10 * time.Second)
		c.expectPublish(0, "before", 0, 20*time.Millisecond)
		c.receivers[1].pause.shut(time.Hour)
		c.expectPublish(0, "during", 3*time.Second, DefaultLease+time.Second)
		h.Equal(t, "the silent name server", c.freshness(1), Stale)
		time.Sleep(2 * time.Second)
		for n := range 100 {
			c.expectPublish(n%2, fmt.Sprint("after", n), 0, 20*time.Millisecond)
			time.Sleep(time.Second)
		}
		health := c.senders[0].live.Load().part.Health()
		h.Equal(t, "health", fmt.Sprint(health[0].Err == nil, health[1].Err == nil), "true false")
	})
}

func TestNameServerThatOnlyTheOtherSenderReaches(t *testing.T) {
	simulate(t, func(c *cluster) {
		c.wires[0][1][0].shut(time.Hour)
		time.Sleep(time.Minute)
		c.expectPublish(0, "token", 100*time.Millisecond, 3*time.Second)
		h.Equal(t, "the far name server", c.freshness(1), Current)
	})
}

func TestNoNameServerNoPromise(t *testing.T) {
	simulate(t, func(c *cluster) {
		c.receivers[0].kill()
		c.receivers[1].kill()
		_, err := c.change(0, "token", false)
		h.Fails(t, err, "no acknowledgement from ns0", "ns1 (connection refused)")
	})
}

func TestDelayedGrantDoesNotLengthenALease(t *testing.T) {
	simulate(t, func(c *cluster) {
		c.senders[1].kill()
		time.Sleep(10*time.Second + 500*time.Millisecond)
		c.wires[0][0][0].shut(4 * time.Second)
		time.Sleep(time.Second)
		c.senders[0].kill()
		time.Sleep(DefaultLease - time.Second)
		h.Equal(t, "freshness", c.freshness(0), Stale)
	})
}

func TestDatabaseRestoredFromABackup(t *testing.T) {
	simulate(t, func(c *cluster) {
		for n := range 2*maxBatch + 10 {
			c.db.commit(fmt.Sprint("bulk", n), false)
		}
		c.expectPublish(0, "lost", 0, time.Second)
		c.db.mu.Lock()
		c.db.history = c.db.history[:len(c.db.history)-1]
		c.db.mu.Unlock()
		c.promised["lost"] = false
		c.expectPublish(0, "at the same revision", 0, time.Second)
		count, _ := c.receivers[1].live.Load().part.Status()
		h.Equal(t, "records", count, 2*maxBatch+11)
	})
}

package kvpsend

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"path/filepath"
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
	db        [2]atomic.Pointer[memory] // by sender
	senders   [2]node[Sender]
	receivers [3]node[Receiver] // the third has the key of the second
	toTwin    [2]atomic.Bool    // a sender reaches the third in place of the second
	released  [2]bool           // a sender knows of no identities, instances or audits
	toDB      [2]gate
	wires     [2][3][2]gate // by sender, receiver and direction
	leases    [2]time.Duration
	logs      [2]h.Buffer // by sender

	mu        sync.Mutex
	promised  map[string]bool // true: must be there; false: must be gone
	rewinding bool            // a deleted token may come back
}

func simulate(t *testing.T, test func(*cluster)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithCancel(t.Context())
		c := &cluster{t: t, ctx: ctx, promised: map[string]bool{}}
		defer c.wg.Wait()
		defer stop()
		db := newMemory()
		for n := range 2 {
			c.db[n].Store(db)
			c.startReceiver(n)
			c.startSender(n)
		}
		test(c)
	})
}

func (c *cluster) startReceiver(n int) { c.receivers[n].start(c.ctx, NewReceiver(zone)) }

// restartFromDisk starts a name server with what the one at another place has saved. That may be its own place.
func (c *cluster) restartFromDisk(n, from int) {
	old, r := c.receivers[from].live.Load(), NewReceiver(zone)
	if old != nil && old.part.saved() != nil {
		h.Check(c.t, readFile(h.Write(c.t, filepath.Join(c.t.TempDir(), "records"), old.part.saved()), r))
	}
	c.receivers[n].start(c.ctx, r)
}

// saved returns the file that a Disk would write.
func (r *Receiver) saved() []byte {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if r.records == nil {
		return nil
	}
	return encodeFile(r.header(), slices.Collect(maps.Values(r.records)))
}

func (c *cluster) startSender(n int) {
	o := SenderOptions{Zone: zone, Lease: c.leases[n], Source: access{nil, &c.db[n], []*gate{&c.toDB[n], &c.senders[n].pause}}}
	o.Logger = slog.New(slog.NewTextHandler(&c.logs[n], nil))
	if c.released[n] {
		o.Source = struct{ Source }{o.Source}
	}
	for r := range 2 {
		o.Peers = append(o.Peers, Peer{ID: fmt.Sprint("ns", r), Name: fmt.Sprint("ns", r), Dial: func(ctx context.Context) (net.Conn, error) { return c.dial(ctx, n, r) }})
	}
	s, err := NewSender(o)
	h.Check(c.t, err)
	ctx := c.senders[n].start(c.ctx, s)
	c.wg.Go(func() { s.Run(ctx) })
}

func (c *cluster) dial(ctx context.Context, s, r int) (net.Conn, error) {
	if r == 1 && c.toTwin[s].Load() {
		r = 2
	}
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
	committed := c.db[sender].Load().commit(name, deleted)
	s := c.senders[sender].live.Load()
	if s == nil {
		return 0, errors.New("the sender is down")
	}
	ctx, cancel := context.WithTimeout(s.ctx, 25*time.Second)
	defer cancel()
	if err := s.part.SyncTo(ctx, committed); err != nil {
		return 0, err
	}
	c.mu.Lock()
	if !deleted || !c.rewinding {
		c.promised[name] = !deleted
	}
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
	switch random.IntN(12) {
	case 10:
		c.restartFromDisk(a, a)
	case 11:
		// A sender of the first release cannot tell twins apart.
		if !c.released[0] {
			c.restartFromDisk(2, 1)
			c.toTwin[a].Store(b == 0)
			c.startSender(a)
		}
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
				c.released[0] = seed%3 == 2
				c.startSender(0)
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
				c.toTwin[sender].Store(false)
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

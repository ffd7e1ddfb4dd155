package bench

import (
	"bufio"
	"database/sql"
	"errors"
	"net"
	"net/http"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/cmd/internal/server/service"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/kvpsend"
)

// cluster is the 2 x 2 service, with installations and a view of its database.
type cluster struct {
	*h.Cluster
	*fleet
	db *sql.DB
}

func BenchmarkCluster(b *testing.B) {
	c := &cluster{Cluster: h.StartCluster(b, binaries.Path(b, "certloop-server"), lab.Zone, kvpsend.DefaultLease.String())}
	config, err := service.Load(c.APIs[0].Config)
	h.Check(b, err)
	c.fleet = newFleet(b, config.Server.Database, 1000)
	c.db, err = sql.Open("pgx", config.Server.Database)
	h.Check(b, err)
	defer c.db.Close()

	took := c.latencies(b, c.URLs[0], 1000)
	report(b,
		row{work: "publishing on the 2 x 2, one client: median", unit: seconds, ours: median(took)},
		row{work: "publishing on the 2 x 2, one client: p99", unit: seconds, ours: quantile(took, 0.99), target: under(0.05)})
	c.holdLongPolls(b)
	c.resync(b)
}

func (c *cluster) count(b *testing.B, from string) (n int) {
	b.Helper()
	h.Check(b, c.db.QueryRowContext(b.Context(), "SELECT count(*) FROM "+from).Scan(&n))
	return n
}

func (c *cluster) signalNameServers(s syscall.Signal) {
	for _, server := range c.Servers {
		server.Signal(s)
	}
}

// holdLongPolls pauses both name servers, so that every publish at one API waits, and then lets them all finish.
func (c *cluster) holdLongPolls(b *testing.B) {
	const polls, wave = 10_000, 1000
	stored := c.count(b, "records")
	c.signalNameServers(syscall.SIGSTOP)
	var waiting []net.Conn
	defer func() {
		for _, conn := range waiting {
			_ = conn.Close()
		}
	}()
	for len(waiting) < polls {
		req, err := c.request(c.URLs[0])
		h.Check(b, err)
		conn, err := net.DialTimeout("tcp", req.Host, h.Patience)
		h.Check(b, err)
		waiting = append(waiting, conn)
		h.Check(b, errors.Join(conn.SetDeadline(time.Now().Add(h.Patience)), req.Write(conn)))
		if len(waiting)%wave == 0 {
			h.Until(b, "the tokens to be stored", func() bool { return c.count(b, "records") == stored+len(waiting) })
		}
	}
	// The senders' own queries come and go. A connection that a poll holds is there in every sample.
	held := polls
	for range 20 {
		held = min(held, c.count(b, "pg_stat_activity WHERE backend_type = 'client backend' AND state <> 'idle' AND pid <> pg_backend_pid()"))
	}
	// A connection that is held but idle shows only in the total.
	open := c.count(b, "pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()")
	memory := memoryOf(b, c.APIs[0].Process, peakResident) + memoryOf(b, c.Senders[0].Process, peakResident)
	c.signalNameServers(syscall.SIGCONT)
	for _, conn := range waiting {
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		h.Check(b, err)
		h.Check(b, resp.Body.Close())
		h.Equal(b, "status of a long poll", resp.StatusCode, http.StatusOK)
	}
	report(b,
		row{work: "10,000 waiting long polls: peak memory of API and sender", unit: mebibytes, ours: memory, target: under(500 * mebibyte)},
		row{work: "10,000 waiting long polls: database connections in use", unit: plain, ours: float64(held), target: atMost(0)},
		row{work: "10,000 waiting long polls: database connections open, all nodes", unit: plain, ours: float64(open)})
}

// resync times a name server from its start, with nothing, to its first answer with a token.
func (c *cluster) resync(b *testing.B) {
	const records = 100_000
	token, owner := newToken(), c.installations[0]
	_, err := c.db.ExecContext(b.Context(), `INSERT INTO records (installation, type, name, value, expires)
		SELECT $1, 'TXT', 'n' || n || '.' || $2, $3, $4 FROM generate_series(1, $5::int) n`,
		owner.id, owner.challengeName(), token, time.Now().Add(time.Hour).UnixMilli(), records-c.count(b, "records"))
	h.Check(b, err)
	took := inTurns(5, func() float64 {
		c.AwaitHealthy(b)
		c.Servers[0].Kill()
		h.Check(b, os.RemoveAll(savedRecords(c.Servers[0])))
		return timed(func() { awaitValue(c.Servers[0].Start(), c.DNS[0], "n1."+owner.challengeName(), dns.TypeTXT, token) })
	})
	report(b, row{work: "resync of 100,000 records", unit: seconds, ours: took[0], target: under(3)})
}

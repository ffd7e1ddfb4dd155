package bench

import (
	"bufio"
	"database/sql"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/kvpsend"
)

const publishClients, publishRounds, tokensPerRound = 32, 5, 3000

func BenchmarkPublishing(b *testing.B) {
	b.Run("SQLite", func(b *testing.B) {
		database := newSQLite(b)
		f := newFleet(b, database, publishRounds*tokensPerRound)
		api, _, node := startService(b, database)
		f.publishTogether(b, "publishing on SQLite, 32 clients", atLeast(8000), []string{api}, node.Process)
	})
	b.Run("PostgreSQL", func(b *testing.B) {
		c := h.StartCluster(b, binaries.Path(b, "certloop-server"), lab.Zone, kvpsend.DefaultLease.String())
		h.Equal(b, "fsync", h.SQL(b, c.Database, "SHOW fsync"), "on")
		f := newFleet(b, c.Database, publishRounds*tokensPerRound)
		var processes []*h.Process
		for _, node := range slices.Concat(c.APIs[:], c.Senders[:], c.Servers[:]) {
			processes = append(processes, node.Process)
		}
		f.publishTogether(b, "publishing on the 2 x 2, 32 clients", atLeast(3000), c.URLs[:], processes...)
	})
}

// publishTogether reports the rate of many clients, which are spread over the APIs, and what that costs the processes.
func (f *fleet) publishTogether(b *testing.B, work string, goal target, apis []string, processes ...*h.Process) {
	idle := make(chan *lightClient, publishClients)
	for n := range publishClients {
		idle <- dialLight(b, apis[n%len(apis)])
	}
	publish := func(int) error {
		client := <-idle
		defer func() { idle <- client }()
		return client.publish(f.next())
	}
	before := cpuTime(b, processes...)
	rate := inTurns(publishRounds, func() float64 {
		return tokensPerRound / timed(func() { inParallel(b, publishClients, tokensPerRound, publish) })
	})
	each := (cpuTime(b, processes...) - before) / (publishRounds * tokensPerRound)
	report(b,
		row{work: work, unit: perSecond, ours: rate[0], target: goal},
		row{work: work + ": certloop's CPU time for each", unit: seconds, ours: each})
}

// lightClient is one connection to an API. It shares the cores with the servers, and takes less of them than http.Client.
type lightClient struct {
	conn    net.Conn
	replies *bufio.Reader
}

func dialLight(b *testing.B, api string) *lightClient {
	conn, err := net.DialTimeout("tcp", strings.TrimPrefix(api, "http://"), h.Patience)
	h.Check(b, err)
	b.Cleanup(func() { _ = conn.Close() })
	return &lightClient{conn, bufio.NewReader(conn)}
}

func (c *lightClient) publish(i installation) error {
	if err := c.conn.SetDeadline(time.Now().Add(h.Patience)); err != nil {
		return err
	}
	body := i.newChallenge()
	_, err := fmt.Fprintf(c.conn, "POST /v1/challenges HTTP/1.1\r\nHost: %s\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n%s",
		c.conn.RemoteAddr(), i.secret, len(body), body)
	if err != nil {
		return err
	}
	resp, err := http.ReadResponse(c.replies, nil)
	if err != nil {
		return err
	}
	if resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("a publish got %s", resp.Status)
	}
	return errors.Join(err, resp.Body.Close()) // which reads the body to its end
}

// addSilentInstallations adds rows whose ids and hashes are spread evenly, so that the real ones lie all over the indexes.
func addSilentInstallations(b *testing.B, database string, count int) {
	conn, err := sql.Open("sqlite", database+"?_pragma=cache_size(-500000)")
	h.Check(b, err)
	defer conn.Close()
	_, err = conn.ExecContext(b.Context(), `
		WITH RECURSIVE numbers (n, letters) AS (SELECT 0, '234567abcdefghijklmnopqrstuvwxyz' UNION ALL SELECT n + 1, letters FROM numbers WHERE n + 1 < $1)
		INSERT INTO installations (id, secret_hash, created)
		SELECT substr(letters, n * 32 / $1 + 1, 1) || substr(letters, n * 1024 / $1 % 32 + 1, 1) || printf('%010d', n),
			unhex(printf('%08x%056x', n * 4294967296 / $1, n)), 0 FROM numbers`, count)
	h.Check(b, err)
}

func BenchmarkInstallations(b *testing.B) {
	const active, rounds = 1000, 10
	// Each installation publishes once, so the server has none of them in its cache.
	among := func(total int) func() float64 {
		database := newSQLite(b)
		f := newFleet(b, database, active)
		if total > active {
			addSilentInstallations(b, database, total-active)
		}
		api, _, _ := startService(b, database)
		return func() float64 { return median(f.latencies(b, api, active/rounds)) }
	}
	took := inTurns(rounds, among(1_000_000), among(active))
	report(b, row{"one publish among a million installations", seconds, took[0], "among a thousand", took[1], atMost(1.5).ofPeer()})
}

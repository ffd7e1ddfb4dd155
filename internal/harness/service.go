package harness

import (
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
)

// Node is a certloop-server process with its configuration.
type Node struct {
	*Process
	Config  string
	Program string // for the next command or start

	tb testing.TB
}

// NewNode writes a configuration. The process is not started yet.
func NewNode(tb testing.TB, program, path, config string) *Node {
	tb.Helper()
	return &Node{Config: Write(tb, path, config), Program: program, tb: tb}
}

// Command runs a command other than run.
func (n *Node) Command(args ...string) *Process {
	n.tb.Helper()
	return Start(n.tb, n.Program, append([]string{"--config", n.Config}, args...)...)
}

// Line runs a command, and returns the one line that it prints.
func (n *Node) Line(args ...string) string {
	n.tb.Helper()
	line := strings.TrimSuffix(n.Command(args...).Expect(0).Stdout.String(), "\n")
	Equal(n.tb, "one word on standard output: "+line, strings.ContainsAny(line, " \n"), false)
	return line
}

// Edit replaces a piece of the configuration, for the next start.
func (n *Node) Edit(old, replacement string) *Node {
	n.tb.Helper()
	config := string(Read(n.tb, n.Config))
	Contains(n.tb, config, old)
	Write(n.tb, n.Config, strings.ReplaceAll(config, old, replacement))
	return n
}

// Start starts the process, or starts it again.
func (n *Node) Start() *Node {
	n.tb.Helper()
	n.Process = n.Command("run").AwaitOutput("msg=running")
	return n
}

// Cluster is a token service of two APIs, two senders and two name servers, each a process, on PostgreSQL.
type Cluster struct {
	Postgres               *Postgres
	APIs, Senders, Servers [2]*Node
	URLs, DNS, Metrics     [2]string // Metrics are the senders'
	AllMetrics             []string  // the name servers' first
	Database, Code         string
}

// StartCluster starts a Cluster, and waits until every link is up. lease is a duration.
func StartCluster(tb testing.TB, program, zone, lease string) *Cluster {
	tb.Helper()
	postgres := StartPostgres(tb)
	return StartClusterOn(tb, program, zone, lease, postgres, postgres.NewDatabase(tb))
}

// StartClusterOn is StartCluster for a database's URL, which may lead to its server through a pooler or a relay.
func StartClusterOn(tb testing.TB, program, zone, lease string, postgres *Postgres, url string) *Cluster {
	tb.Helper()
	c, dir := &Cluster{Postgres: postgres, Database: url}, PublicDir(tb)
	node := func(name, config string) *Node {
		return NewNode(tb, program, filepath.Join(dir, name+".toml"), fmt.Sprintf("zone = %q\n%s", zone, config))
	}
	keygen := func(name string) string { return node("keygen", "").Line("keygen", filepath.Join(dir, name+".key")) }
	watched := func() string {
		address := Address(tb)
		c.AllMetrics = append(c.AllMetrics, "http://"+address)
		return fmt.Sprintf("[metrics]\nlisten = %q\n", address)
	}
	database := fmt.Sprintf("database = %q\n", c.Database)
	senders, receivers := fmt.Sprintf("%q, %q", keygen("sender0"), keygen("sender1")), ""
	for n := range 2 {
		name, sync := fmt.Sprint("ns", n), Address(tb)
		c.DNS[n], receivers = Address(tb), receivers+fmt.Sprintf("{ address = %q, fingerprint = %q },", sync, keygen(name))
		c.Servers[n] = node(name, fmt.Sprintf("[dns]\nlisten = %q\nnameservers = [\"ns1.test\", \"ns2.test\"]\nsync_listen = %q\nkey = \"%s.key\"\nsenders = [%s]\n",
			c.DNS[n], sync, name, senders)+watched()).Start()
	}
	for n := range 2 {
		api, metrics := Address(tb), watched()
		c.URLs[n], c.Metrics[n] = "http://"+api, c.AllMetrics[len(c.AllMetrics)-1]
		c.Senders[n] = node(fmt.Sprint("sender", n), database+fmt.Sprintf(
			"[kvpsend]\nkey = \"sender%d.key\"\nlisten = \"%[1]d.sock\"\nlease = %q\nreceivers = [%s]\n", n, lease, receivers)+metrics).Start()
		c.APIs[n] = node(fmt.Sprint("api", n), database+fmt.Sprintf("[api]\nlisten = %q\nkvpsend = \"%d.sock\"\n", api, n)+watched()).Start()
	}
	c.Code = c.APIs[0].Line("enroll-code", "--uses", "100000")
	c.AwaitHealthy(tb)
	return c
}

// AwaitHealthy waits until both senders reach both name servers.
func (c *Cluster) AwaitHealthy(tb testing.TB) {
	tb.Helper()
	for _, url := range c.Metrics {
		Eventually(tb, "all links", func() error {
			if _, body, err := HTTP(http.MethodGet, url+"/healthz", ""); err != nil || strings.Count(body, `:"ok"`) != 2 {
				return fmt.Errorf("%s %w", body, err)
			}
			return nil
		})
	}
}

// HTTP makes one request on a connection of its own. Headers come as name, value.
func HTTP(method, url, body string, headers ...string) (status int, reply string, err error) {
	req, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return 0, "", err
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	resp, err := (&http.Client{Timeout: Patience, Transport: &http.Transport{DisableKeepAlives: true}}).Do(req)
	if err != nil {
		return 0, "", err
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(io.LimitReader(resp.Body, 64<<20))
	return resp.StatusCode, string(data), err
}

// Get returns the body at url, which must answer 200.
func Get(tb testing.TB, url string) string {
	tb.Helper()
	status, body, err := HTTP(http.MethodGet, url, "")
	Check(tb, err)
	Equal(tb, "status of "+url, status, http.StatusOK)
	return body
}

package e2e

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/wait"
)

// outage is a 2 x 2 with one device that has an address. Both name servers are watched for a broken promise.
type outage struct {
	*h.Cluster
	t       *testing.T
	device  *installation
	promise func(token string)
}

func newOutage(t *testing.T, postgres *h.Postgres, url string) *outage {
	t.Helper()
	o := &outage{Cluster: h.StartClusterOn(t, binaries.Path(t, "certloop-server"), lab.Zone, "2s", postgres, url), t: t}
	h.Eventually(t, "an enrolment", func() (err error) {
		o.device = &installation{t: t, secret: strings.Repeat("s", 43)}
		o.device.Installation, err = client(t, o.URLs[0]).Enrol(t.Context(), o.Code, o.device.secret)
		return err
	})
	o.promise, _ = o.WatchPromise(t, o.device.Name)
	o.setAddress("192.0.2.1")
	o.publish(0)
	return o
}

func newPlainOutage(t *testing.T) *outage {
	t.Helper()
	postgres := h.StartPostgres(t)
	return newOutage(t, postgres, postgres.NewDatabase(t))
}

// publish tries until an API has promised a token, as a device would.
func (o *outage) publish(api int) (token string) {
	o.t.Helper()
	h.Eventually(o.t, "a publish", func() (err error) {
		token, err = o.device.publish(o.URLs[api])
		return err
	})
	o.promise(token)
	return token
}

func (o *outage) setAddress(address string) {
	o.t.Helper()
	h.Eventually(o.t, "setting the address", func() error {
		return client(o.t, o.URLs[0]).SetAddresses(o.t.Context(), o.device.secret, []netip.Addr{netip.MustParseAddr(address)})
	})
	o.awaitServed(o.device.Name, dns.TypeA, address)
}

// awaitServed waits until both name servers answer with a value.
func (o *outage) awaitServed(name string, kind uint16, value string) {
	o.t.Helper()
	for _, server := range o.DNS {
		awaitAnswer(o.t, server, name, kind, value)
	}
}

func awaitAnswer(t *testing.T, server, name string, kind uint16, value string) {
	t.Helper()
	h.Eventually(t, value+" at "+server, func() error {
		reply, err := h.Ask(server, name, kind)
		if err == nil && !slices.Contains(h.Values(reply), value) {
			err = fmt.Errorf("the answer is %s", reply)
		}
		return err
	})
}

// repoint restarts one API and its sender with another database.
func (o *outage) repoint(n int, from, to string) {
	o.t.Helper()
	for _, node := range []*h.Node{o.Senders[n], o.APIs[n]} {
		node.Stop()
		node.Edit(from, to).Start()
	}
}

// doctor returns the report at an API. There is no zone above to ask, so it always has a failure.
func (o *outage) doctor(api int) string {
	o.t.Helper()
	return o.APIs[api].Command("doctor", "--resolver", o.DNS[0], "--dns-port", h.Port(o.DNS[0])).Expect(1).Output()
}

func awaitMetric(t *testing.T, url, pattern string) {
	t.Helper()
	h.Until(t, "the metric "+pattern, func() bool {
		return regexp.MustCompile(`(?m)^certloop_` + pattern + `$`).MatchString(h.Get(t, url+"/metrics"))
	})
}

func awaitUnhealthy(t *testing.T, url, reason string) {
	t.Helper()
	h.Eventually(t, url+" to be unhealthy", func() error {
		status, body, err := h.HTTP(http.MethodGet, url+"/healthz", "")
		if err == nil && (status != http.StatusServiceUnavailable || !strings.Contains(body, reason)) {
			err = fmt.Errorf("%d %s", status, body)
		}
		return err
	})
}

// expectRewind checks that a rewind is reported everywhere until it is acknowledged.
func (o *outage) expectRewind(api int) {
	o.t.Helper()
	awaitMetric(o.t, o.Metrics[api], "database_rewound 1")
	h.Until(o.t, "the rewind in a sender's log", func() bool {
		return strings.Contains(o.Senders[0].Output()+o.Senders[1].Output(), "the database was rewound")
	})
	for _, server := range o.Servers {
		server.AwaitOutput("the database was rewound")
	}
	h.Contains(o.t, o.doctor(api), "FAIL  history of the database", "acknowledge-rewind")
	o.APIs[api].Command("acknowledge-rewind").Expect(0, "rewound")
	awaitMetric(o.t, o.Metrics[api], "database_rewound 0")
	h.Contains(o.t, o.doctor(api), "ok    history of the database")
}

func (o *outage) dump() string {
	path := filepath.Join(o.t.TempDir(), "dump")
	h.Start(o.t, h.Need(o.t, "pg_dump"), "--format=custom", "--file", path, o.Database).Expect(0)
	return path
}

func (o *outage) restore(url, dump string, flags ...string) {
	o.t.Helper()
	h.Start(o.t, h.Need(o.t, "pg_restore"), append(flags, "--dbname", url, dump)...).Expect(0)
}

func TestNodeWithAnotherDatabase(t *testing.T) {
	t.Parallel()
	o := newPlainOutage(t)
	empty := o.Postgres.NewDatabase(t)

	t.Log("only an API has the wrong one")
	o.APIs[1].Stop()
	o.APIs[1].Edit(o.Database, empty).Start().AwaitOutput("the name servers do not serve this API's database")
	awaitUnhealthy(t, o.URLs[1], "another database")
	_, err := o.device.publish(o.URLs[1])
	h.Fails(t, err, "HTTP 503")

	t.Log("its sender too")
	o.Senders[1].Stop()
	o.Senders[1].Edit(o.Database, empty).Start().AwaitOutput("a name server refuses this database")
	awaitUnhealthy(t, o.Metrics[1], "it serves the database")
	awaitMetric(t, o.Metrics[1], `nameserver_refuses\S+ 1`)
	h.Contains(t, o.doctor(1), "it refuses this database", "adopt-database")
	o.Servers[0].AwaitOutput("refused a sender")
	o.publish(0)

	t.Log("the name servers remember their database over a restart, with only the wrong sender up")
	o.Senders[0].Stop()
	for _, server := range o.Servers {
		server.Stop()
		server.Start().AwaitOutput("refused a sender")
	}
	o.awaitServed(o.device.Name, dns.TypeA, "192.0.2.1")
	o.Senders[0].Start()
	token := o.publish(0)

	t.Log("the change is meant")
	o.APIs[1].Command("adopt-database").Expect(0, "serves this database now")
	o.awaitServed(o.device.Name, dns.TypeTXT, token)
	awaitHealthy(t, o.URLs[1])
	enrol(t, o.URLs[1], o.APIs[1].Line("enroll-code")).mustPublish(o.URLs[1], o.DNS[:]...)
	awaitUnhealthy(t, o.Metrics[0], "it serves the database")
	h.Contains(t, o.doctor(1), "ok    history of the database")
}

func TestSynchronousStandbyIsGone(t *testing.T) {
	t.Parallel()
	o := newPlainOutage(t)
	h.SQL(t, o.Database, "ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()")
	awaitUnhealthy(t, o.Metrics[0], "waiting for the database")
	h.Contains(t, o.doctor(0), "FAIL  durability of the database", "a synchronous standby that does not answer")
	h.SQL(t, o.Database, "ALTER SYSTEM SET synchronous_standby_names = ''", "SELECT pg_reload_conf()")
	o.publish(0)
}

func TestLaggingReplicaIsPromoted(t *testing.T) {
	t.Parallel()
	o := newPlainOutage(t)
	thief := enrol(t, o.URLs[0], o.Code)
	replica := o.Postgres.StartReplica()
	promoted := strings.Replace(o.Database, o.Postgres.Address, replica.Address, 1)
	h.Until(t, "the replica to connect", func() bool { return h.SQL(t, o.Database, "SELECT count(*) FROM pg_stat_replication") == "1" })
	h.Contains(t, o.doctor(0), "warn  durability of the database: replication is asynchronous", "name another resolver")
	h.SQL(t, promoted, "ALTER SYSTEM SET primary_conninfo = ''", "SELECT pg_reload_conf()")
	h.Until(t, "the replica to lag", func() bool { return h.SQL(t, o.Database, "SELECT count(*) FROM pg_stat_replication") == "0" })

	newcomer := enrol(t, o.URLs[0], o.Code)
	lost, orphan := o.publish(0), newcomer.mustPublish(o.URLs[1])
	o.APIs[0].Command("installations", "disable", thief.ID).Expect(0)
	h.SQL(t, promoted, "SELECT pg_promote()")
	o.repoint(1, o.Database, promoted)
	o.publish(1)
	o.awaitServed(o.device.Name, dns.TypeTXT, lost)
	o.awaitServed(newcomer.Name, dns.TypeTXT, orphan)
	o.expectRewind(1)

	t.Log("the old primary still runs, and gets nowhere, even alone")
	awaitUnhealthy(t, o.Metrics[0], "old primary")
	o.Senders[1].Kill()
	_, err := o.device.publish(o.URLs[0])
	h.Fails(t, err, "HTTP 503")
	awaitMetric(t, o.AllMetrics[0], "dns_leased 0")
	awaitUnhealthy(t, o.Metrics[0], "old primary")

	t.Log("a rescued token can be deleted")
	o.Senders[1].Start()
	o.repoint(0, o.Database, promoted)
	o.AwaitHealthy(t)
	h.Equal(t, "its owner", h.SQL(t, promoted, "SELECT installation FROM records WHERE value = '"+lost+"'"), o.device.ID)
}

func TestRestoreUnderRunningNodes(t *testing.T) {
	t.Parallel()
	o := newPlainOutage(t)
	const bulk = 20_000
	h.SQL(t, o.Database, fmt.Sprintf(`INSERT INTO records (installation, type, name, value)
		SELECT '%s', 'A', 'n' || n || '.%s', '192.0.2.9' FROM generate_series(1, %d) n`, enrol(t, o.URLs[0], o.Code).ID, lab.Zone, bulk))
	t.Log("the audit finds rows that were written past the history")
	o.awaitServed("n1."+lab.Zone, dns.TypeA, "192.0.2.9")
	awaitMetric(t, o.AllMetrics[0], "dns_repairs_total 1")

	dump := o.dump()
	o.setAddress("192.0.2.2")
	lost := o.publish(1)
	stop := h.Background(t, func(ctx context.Context) {
		for n := 0; n < 100 && wait.For(ctx, 50*time.Millisecond) == nil; n++ {
			token, err := o.device.publish(o.URLs[n%2])
			if err == nil {
				o.promise(token)
			} else if !strings.Contains(err.Error(), "HTTP 503") {
				t.Errorf("during the restore: %v", err)
			}
			reply, err := h.Ask(o.DNS[n%2], "n1."+lab.Zone, dns.TypeA)
			if err == nil && len(reply.Answer) == 0 {
				t.Errorf("during the restore, an address is missing: %s", reply)
			}
		}
	})
	o.restore(o.Database, dump, "--clean", "-j4")
	stop()
	o.awaitServed(o.device.Name, dns.TypeA, "192.0.2.1")
	o.awaitServed(o.device.Name, dns.TypeTXT, lost)
	o.publish(0)
	for _, url := range o.AllMetrics[:2] {
		awaitMetric(t, url, "dns_records "+h.SQL(t, o.Database, "SELECT count(*) FROM records"))
	}
	o.expectRewind(0)
}

// Disabling a device that has no records changes nothing that a name server serves.
func TestRestoreThatOnlyUndoesADisable(t *testing.T) {
	t.Parallel()
	o := newPlainOutage(t)
	thief := enrol(t, o.URLs[0], o.Code)
	dump, elsewhere := o.dump(), o.Postgres.NewDatabase(t)
	o.APIs[0].Command("installations", "disable", thief.ID).Expect(0)
	reached := h.SQL(t, o.Database, "SELECT max(revision) FROM changes")
	h.Until(t, "the name servers to have that", func() bool { return h.SQL(t, o.Database, "SELECT min(holds) FROM leases") == reached })
	o.restore(elsewhere, dump)
	o.repoint(0, o.Database, elsewhere)
	awaitUnhealthy(t, o.Metrics[0], "being fed from another copy")
	o.Senders[0].AwaitOutput("waiting for that to run out").AwaitOutput("a name server refuses this database")
	o.repoint(1, o.Database, elsewhere)
	o.expectRewind(0)
}

func TestNameServerReplacedWhileTheOldOneRuns(t *testing.T) {
	t.Parallel()
	o := newPlainOutage(t)
	old, dir := o.Servers[1], h.PublicDir(t)
	h.Start(t, "sh", "-c", `cp -a "$0"/ns1* "$1"`, filepath.Dir(old.Config), dir).Expect(0)
	config := string(h.Read(t, old.Config))
	oldLink := regexp.MustCompile(`sync_listen = "(.*)"`).FindStringSubmatch(config)[1]
	address, link := h.Address(t), h.Address(t)
	config = strings.NewReplacer(o.DNS[1], address, oldLink, link, strings.TrimPrefix(o.AllMetrics[1], "http://"), h.Address(t)).Replace(config)
	h.NewNode(t, binaries.Path(t, "certloop-server"), filepath.Join(dir, "ns1.toml"), config).Start()
	o.Senders[1].Stop()
	o.Senders[1].Edit(oldLink, link).Start()

	twins := *o.Cluster
	twins.DNS = [2]string{address, o.DNS[1]}
	promise, _ := twins.WatchPromise(t, o.device.Name)
	for n := range 4 {
		promise(o.publish(n % 2))
	}
	for n, sender := range o.Senders {
		sender.AwaitOutput("two name servers are running with its key")
		awaitMetric(t, o.Metrics[n], `nameserver_duplicated\S+ 1`)
	}
	h.Contains(t, o.doctor(0), "two name servers are running with its key")
}

func TestNameServerRestartsWithoutASender(t *testing.T) {
	t.Parallel()
	o := newPlainOutage(t)
	o.setAddress("192.0.2.2")
	h.Until(t, "the address on disk", func() bool {
		saved, _ := os.ReadFile(strings.TrimSuffix(o.Servers[0].Config, ".toml") + "-dns/records")
		return strings.Contains(string(saved), "192.0.2.2")
	})
	o.Senders[0].Kill()
	o.Senders[1].Kill()
	o.Servers[0].Kill()
	o.Servers[1].Stop()
	for n, server := range o.Servers {
		server.Start()
		address, err := h.Ask(o.DNS[n], o.device.Name, dns.TypeA)
		h.Check(t, err)
		h.Equal(t, "the address", fmt.Sprint(h.Values(address)), "[192.0.2.2]")
		token, err := h.Ask(o.DNS[n], o.device.Name, dns.TypeTXT)
		h.Check(t, err)
		h.Equal(t, "the response code for a token", token.Rcode, dns.RcodeServerFailure)
	}
	o.Senders[0].Start()
	o.awaitServed(o.device.Name, dns.TypeTXT, o.publish(0))
}

func TestSQLiteBackupIsRestored(t *testing.T) {
	t.Parallel()
	s := newService(t)
	code, path := s.Line("enroll-code"), filepath.Join(s.dir, "server.db")
	s.Start()
	awaitHealthy(t, s.url)
	device := enrol(t, s.url, code)
	device.mustPublish(s.url)
	s.Stop()
	backup := h.Read(t, path)
	s.Start()
	lost := device.mustPublish(s.url)
	s.Stop()
	h.Write(t, path, backup)
	s.Start().AwaitOutput("the database was rewound")
	awaitAnswer(t, s.dns, device.Name, dns.TypeTXT, lost)

	t.Log("the path is mistyped")
	s.Stop()
	s.Edit("server.db", "sever.db").Start().AwaitOutput("a name server refuses this database")
	awaitUnhealthy(t, s.url, "another database")
	s.Command("adopt-database").Expect(0, "local serves this database now")
	awaitHealthy(t, s.url)
}

package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	h "github.com/certloop/certloop/internal/harness"
)

// publishTogether has many devices publish at both APIs at once.
func (o *outage) publishTogether() {
	var wg sync.WaitGroup
	for n := range 16 {
		wg.Go(func() {
			for range 5 {
				o.publish(n % 2)
			}
		})
	}
	wg.Wait()
}

func TestThroughPgBouncer(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"session", "transaction"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			postgres := h.StartPostgres(t)
			direct := postgres.NewDatabase(t)
			o := newOutage(t, postgres, strings.Replace(direct, postgres.Address, postgres.StartPgBouncer(mode), 1))
			o.publishTogether()
			h.Contains(t, o.doctor(0), "ok    publish a probe token")
			h.Equal(t, "errors in the database's log", strings.Contains(postgres.Output(), "prepared statement"), false)

			t.Log("a command's change arrives without a notification")
			other := enrol(t, o.URLs[0], o.Code)
			other.mustPublish(o.URLs[0])
			o.APIs[0].Command("installations", "disable", other.ID).Expect(0)
			h.Until(t, "the token to go", func() bool {
				reply, err := h.Ask(o.DNS[0], other.Name, dns.TypeTXT)
				return err == nil && reply.Rcode == dns.RcodeSuccess && len(reply.Answer) == 0
			})
		})
	}
}

// How long that takes is measured by the benchmark of recovery.
func TestDatabaseAddressMoves(t *testing.T) {
	t.Parallel()
	postgres := h.StartPostgres(t)
	relay := h.StartRelay(t, postgres.Address)
	o := newOutage(t, postgres, strings.Replace(postgres.NewDatabase(t), postgres.Address, relay.Address, 1))
	o.publishTogether()
	relay.Move(postgres.Address)
	o.publish(0)
	o.publish(1)
	o.AwaitHealthy(t)
}

func TestDatabaseClockDecides(t *testing.T) {
	t.Parallel()
	library, _ := filepath.Glob("/usr/lib/*/faketime/libfaketime.so.1")
	if len(library) == 0 {
		h.Missing(t, "faketime is not installed")
	}
	// The nodes' clocks cannot be set, so the database's is put behind.
	postgres := h.StartPostgres(t)
	postgres.Shutdown()
	postgres.Env = []string{"LD_PRELOAD=" + library[0], "FAKETIME=-2h", "FAKETIME_DONT_FAKE_MONOTONIC=1"}
	postgres.Start()
	o := newOutage(t, postgres, postgres.NewDatabase(t))

	body := fmt.Sprintf(`{"records":[{"name":%q,"value":"%043d"}]}`, o.device.Name, 1)
	_, reply, err := h.HTTP(http.MethodPost, o.URLs[0]+"/v1/challenges", body, "Authorization", "Bearer "+o.device.secret)
	h.Check(t, err)
	var token struct{ Expires time.Time }
	h.Check(t, json.Unmarshal([]byte(reply), &token))
	h.Equal(t, "the token's expiry by the nodes' clock", time.Until(token.Expires).Round(time.Hour), -time.Hour)

	o.APIs[1].Stop()
	o.APIs[1].Edit("[api]\n", "[api]\ntoken_lifetime = \"1s\"\n").Start()
	h.Eventually(t, "a short-lived token", func() error {
		_, err := o.device.publish(o.URLs[1])
		return err
	})
	o.APIs[1].AwaitOutput("deleted expired tokens")
	o.awaitServed(o.device.Name, dns.TypeTXT, fmt.Sprintf("%043d", 1))
	enrol(t, o.URLs[0], o.APIs[1].Line("enroll-code", "--expires", "30m"))
	h.Contains(t, o.doctor(0), "warn  clock")
}

func TestAdministratorsDefaults(t *testing.T) {
	t.Parallel()
	postgres := h.StartPostgres(t)
	admin := postgres.NewDatabase(t)
	h.SQL(t, admin, "CREATE ROLE tokens LOGIN", "CREATE SCHEMA tokens AUTHORIZATION tokens",
		"REVOKE EXECUTE ON FUNCTION pg_control_system FROM PUBLIC")
	for _, setting := range []string{
		"default_transaction_isolation = serializable", "default_transaction_read_only = on", "default_transaction_deferrable = on",
		"synchronous_commit = off", "lock_timeout = 1", "statement_timeout = '1s'", "idle_session_timeout = '1s'",
		"client_encoding = LATIN1", "bytea_output = escape", "standard_conforming_strings = off", "DateStyle = German", "TimeZone = 'Asia/Kathmandu'",
	} {
		h.SQL(t, admin, "ALTER ROLE tokens SET "+setting)
	}
	o := newOutage(t, postgres, strings.Replace(admin, "certloop@", "tokens@", 1))
	h.SQL(t, admin, `CREATE FUNCTION durable() RETURNS trigger LANGUAGE plpgsql AS
		$$ BEGIN ASSERT current_setting('synchronous_commit') = 'on', 'not durable'; RETURN NULL; END $$`,
		"CREATE TRIGGER durable AFTER INSERT ON tokens.changes EXECUTE FUNCTION durable()",
		"CREATE TRIGGER durable AFTER INSERT ON tokens.leases EXECUTE FUNCTION durable()")
	o.publishTogether()
	h.Contains(t, o.doctor(0), "ok    publish a probe token")
	for _, complaint := range []string{"could not serialize", "duplicate key", "read-only", "not durable", "idle-session timeout", "statement timeout"} {
		h.Equal(t, complaint+" in the database's log", strings.Contains(postgres.Output(), complaint), false)
	}
}

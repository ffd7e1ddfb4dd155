package e2e

import (
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

// A name server in a process of its own follows the service to PostgreSQL, without a restart or a step of its own.
func TestMoveDatabase(t *testing.T) {
	t.Parallel()
	dir, program := h.PublicDir(t), binaries.Path(t, "certloop-server")
	node := func(name, config string) *h.Node {
		return h.NewNode(t, program, filepath.Join(dir, name+".toml"), fmt.Sprintf("zone = %q\n%s", lab.Zone, config))
	}
	keygen := func(name string) string { return node("keygen", "").Line("keygen", filepath.Join(dir, name+".key")) }
	dnsAddress, syncAddress, apiAddress := h.Address(t), h.Address(t), h.Address(t)
	const onSQLite = `database = "server.db"`
	api := node("api", fmt.Sprintf("%s\n[api]\nlisten = %q\n[kvpsend]\nkey = 'api.key'\nlease = '2s'\nreceivers = [{ address = %q, fingerprint = %q }]",
		onSQLite, apiAddress, syncAddress, keygen("ns")))
	node("ns", fmt.Sprintf("[dns]\nlisten = %q\nnameservers = 'ns1.test'\nsync_listen = %q\nkey = 'ns.key'\nsenders = %q",
		dnsAddress, syncAddress, keygen("api"))).Start()
	api.Start()

	url, code := "http://"+apiAddress, api.Line("enroll-code", "--uses", "2")
	device := enrol(t, url, code)
	publish := func() (token string) {
		h.Eventually(t, "a publish", func() (err error) {
			token, err = device.publish(url)
			return err
		})
		return token
	}
	_, _, err := h.HTTP(http.MethodPut, url+"/v1/addresses", `{"addresses":["192.0.2.7"]}`, "Authorization", "Bearer "+device.secret)
	h.Check(t, err)
	before := publish()
	addressIsServed := func() {
		h.Contains(t, fmt.Sprint(testpki.Must(h.Ask(dnsAddress, device.Name, dns.TypeA)).Answer), "192.0.2.7")
	}

	postgres := h.StartPostgres(t)
	urlFile := h.Write(t, filepath.Join(dir, "database.url"), postgres.NewDatabase(t)+"\n")
	mistyped := api.Command("move-database", "postgress://user:SECRET@127.0.0.1/db").Expect(2, "expected a postgres:// URL")
	h.Equal(t, "a password in the error", strings.Contains(mistyped.Output(), "SECRET"), false)
	setting := fmt.Sprintf("database_file = %q", urlFile)
	api.Command("move-database", urlFile).Expect(0, "installations", setting)
	addressIsServed()
	_, err = device.publish(url)
	h.Fails(t, err, "503")
	api.Command("enroll-code").Expect(1, "has been moved to PostgreSQL")

	api.Stop()
	h.Write(t, api.Config, strings.Replace(string(h.Read(t, api.Config)), onSQLite, setting, 1))
	api.Start()
	after := publish()
	served := h.TXT(t, dnsAddress, device.Name)
	h.Equal(t, "both tokens are served", slices.Contains(served, before) && slices.Contains(served, after), true)
	addressIsServed()
	enrol(t, url, code)
	h.Contains(t, api.Command("codes", "list").Expect(0).Output(), "used-up")
	h.Equal(t, "errors in the log:\n"+api.Output(), strings.Contains(api.Output(), "level=ERROR"), false)

	t.Log("going back is a rewind, since the file lacks what was written to PostgreSQL")
	api.Stop()
	api.Edit(setting, onSQLite).Command("move-database", "--undo").Expect(0)
	api.Start().AwaitOutput("it has moved on to another copy")
	api.Command("adopt-database").Expect(0, "serves this database now")
	api.AwaitOutput("the database was rewound")
	publish()
	h.Contains(t, fmt.Sprint(h.TXT(t, dnsAddress, device.Name)), before, after)
	addressIsServed()
	api.Command("acknowledge-rewind").Expect(0, "rewound")

	t.Log("a second try, with another database")
	h.Write(t, urlFile, postgres.NewDatabase(t))
	api.Command("move-database", urlFile).Expect(0)
	api.Stop()
	api.Edit(onSQLite, setting).Start()
	publish()
	h.Contains(t, fmt.Sprint(h.TXT(t, dnsAddress, device.Name)), before, after)
	addressIsServed()
	api.Command("acknowledge-rewind").Expect(0, "There is no rewind")
}

package e2e

import (
	"crypto"
	"database/sql"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	legocert "github.com/go-acme/lego/v4/certificate"
	"github.com/go-acme/lego/v4/challenge"
	"github.com/go-acme/lego/v4/challenge/dns01"
	"github.com/go-acme/lego/v4/lego"
	"github.com/go-acme/lego/v4/providers/dns/acmedns"
	"github.com/go-acme/lego/v4/providers/dns/httpreq"
	"github.com/go-acme/lego/v4/registration"
	"golang.org/x/crypto/bcrypt"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/web"
)

type legoUser struct{ key crypto.PrivateKey }

func (legoUser) GetEmail() string                        { return "" }
func (legoUser) GetRegistration() *registration.Resource { return nil }
func (u legoUser) GetPrivateKey() crypto.PrivateKey      { return u.key }

// obtainWithLego makes no check of its own that the token is live: the service's answer must be enough.
func (w *world) obtainWithLego(provider challenge.Provider, domains ...string) {
	w.t.Helper()
	config := lego.NewConfig(legoUser{testpki.NewKey()})
	config.CADirURL, config.HTTPClient = w.DirectoryURL, web.NewClient(w.HTTPS.Pool(), 0, 0).HTTP
	c := testpki.Must(lego.NewClient(config))
	h.Check(w.t, c.Challenge.SetDNS01Provider(impatient{provider}, dns01.WrapPreCheck(func(string, string, string, dns01.PreCheckFunc) (bool, error) { return true, nil })))
	testpki.Must(c.Registration.Register(registration.RegisterOptions{TermsOfServiceAgreed: true}))
	_, err := c.Certificate.Obtain(legocert.ObtainRequest{Domains: domains, PrivateKey: testpki.NewKey()})
	h.Check(w.t, err)
}

type impatient struct{ challenge.Provider }

func (impatient) Timeout() (timeout, interval time.Duration) { return h.Patience, time.Millisecond }

func TestLegoHTTPReq(t *testing.T) {
	t.Parallel()
	w := newWorld(t, lab.PebbleOptions{RetryAfter: 1})
	i := enrol(t, w.TokenURL, w.Code)
	for _, mode := range []string{"", "RAW"} {
		config := httpreq.NewDefaultConfig()
		config.Endpoint, config.Mode, config.Username, config.Password = testpki.Must(url.Parse(w.TokenURL)), mode, i.ID, i.secret
		w.obtainWithLego(testpki.Must(httpreq.NewDNSProviderConfig(config)), "*."+i.Name)
		h.Equal(t, "tokens left", w.storedTokens(), 0)
	}
}

func TestLegoACMEDNS(t *testing.T) {
	t.Parallel()
	resolver := h.Address(t)
	w := newWorld(t, lab.PebbleOptions{Resolver: resolver, RetryAfter: 1})
	provider := testpki.Must(acmedns.NewDNSProviderConfig(&acmedns.Config{
		APIBase: w.TokenURL + "/" + w.Code, StoragePath: w.path("acme-dns.json"),
	}))
	cname, ok := errors.AsType[acmedns.ErrCNAMERequired](provider.Present("mail.example.test", "", "first contact"))
	h.Equal(t, "registered", ok, true)
	h.Unbound(t, resolver, map[string][]string{lab.Zone: {w.DNSAddr}}, "_acme-challenge.mail CNAME "+cname.Target+".")
	w.obtainWithLego(provider, "mail.example.test", "*.mail.example.test")
}

// Debian builds lego without its acme-dns provider, so httpreq is how its users reach the service.
func TestDebiansLego(t *testing.T) {
	t.Parallel()
	program, w := h.Need(t, "lego"), newWorld(t, lab.PebbleOptions{RetryAfter: 1})
	i := enrol(t, w.TokenURL, w.Code)
	// The provider has its default settings. The flags keep lego's own look-ups on this machine.
	cmd := exec.Command(program, "--path", w.path("lego"), "--server", w.DirectoryURL, "--accept-tos", "--email", "admin@example.test",
		"--dns", "httpreq", "--dns.resolvers", w.DNSAddr, "--dns.disable-cp", "--domains", i.Name, "--domains", "*."+i.Name, "run")
	cmd.Env = []string{
		"LEGO_CA_CERTIFICATES=" + w.TrustFile, "HTTPREQ_ENDPOINT=" + w.TokenURL, "HTTPREQ_USERNAME=" + i.ID, "HTTPREQ_PASSWORD=" + i.secret,
	}
	h.StartCmd(t, cmd).Expect(0, "Server responded with a certificate")
	h.Equal(t, "tokens left", w.storedTokens(), 0)
}

func TestImportACMEDNS(t *testing.T) {
	t.Parallel()
	for driver, location := range map[string]func(*testing.T) string{
		"sqlite": func(t *testing.T) string { return filepath.Join(t.TempDir(), "acme-dns.db") },
		"pgx":    func(t *testing.T) string { return h.StartPostgres(t).NewDatabase(t) },
	} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			from, s, password := location(t), newService(t), strings.Repeat("p", 40)
			source := testpki.Must(sql.Open(driver, from))
			defer source.Close()
			s.Command("import", "acme-dns", from).Expect(1, "read the acme-dns database")
			testpki.Must(source.Exec(`CREATE TABLE records (Username TEXT, Password TEXT, Subdomain TEXT, AllowFrom TEXT)`))
			hash := string(testpki.Must(bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)))
			for name, allow := range map[string]string{"open": "[]", "here": `["127.0.0.1/8"]`, "elsewhere": `["192.0.2.0/24"]`, "broken": `["nope"]`} {
				testpki.Must(source.Exec(`INSERT INTO records VALUES ($1, $2, $3, $4)`, "user-"+name, hash, name, allow))
			}
			s.Command("import", "acme-dns", from).Expect(1, "3 imported, 0 already here, 1 skipped", `"broken"`)
			testpki.Must(source.Exec(`DELETE FROM records WHERE Subdomain = 'broken'`))
			s.Command("import", "acme-dns", from).Expect(0, "0 imported, 3 already here")
			s.Start()
			for name, want := range map[string]int{"open": 200, "here": 200, "elsewhere": 401} {
				status, _, err := h.HTTP(http.MethodPost, s.url+"/update", fmt.Sprintf(`{"subdomain":%q,"txt":"%043d"}`, name, 1), "X-Api-User", "user-"+name, "X-Api-Key", password)
				h.Check(t, err)
				h.Equal(t, name, status, want)
			}
			h.Equal(t, "tokens at the old name", len(h.TXT(t, s.dns, "open."+lab.Zone)), 1)
		})
	}
}

package e2e

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	legolog "github.com/go-acme/lego/v4/log"

	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state/db"
)

var binaries h.Binaries

// The tests mostly wait for other processes, so by default two run for each core, unless the race detector slows them.
func TestMain(m *testing.M) {
	if binaries.Flags = []string{"-tags=faults"}; h.Race() {
		binaries.Flags = append(binaries.Flags, "-race")
	} else if err := flag.Set("test.parallel", strconv.Itoa(2*runtime.GOMAXPROCS(0))); err != nil {
		panic(err)
	}
	// lego's providers would follow CNAMEs through the system's resolver.
	if err := os.Setenv("LEGO_DISABLE_CNAME_SUPPORT", "true"); err != nil {
		panic(err)
	}
	// A device whose configuration names no resolver has none.
	if err := os.Setenv("CERTLOOP_RESOLV_CONF", os.DevNull); err != nil {
		panic(err)
	}
	legolog.Logger = log.New(io.Discard, "", 0)
	defer binaries.Remove()
	m.Run()
}

// fault handles a request in a server's place. It may pass it on to next.
type fault func(w http.ResponseWriter, r *http.Request, next http.Handler)

// tap stands in front of a server: it records what is asked, and injects faults by path.
type tap struct {
	mu       sync.Mutex
	faults   map[string]fault
	requests []tapped
	active   atomic.Int32
}

type tapped struct {
	path    string
	payload string // of a JWS
	status  int
}

// inject puts a fault on every path that starts with prefix. nil takes it off.
func (p *tap) inject(prefix string, f fault) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.faults == nil {
		p.faults = map[string]fault{}
	}
	p.faults[prefix] = f
}

func (p *tap) wrap(next http.Handler) http.Handler {
	recorded := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.active.Add(1)
		defer p.active.Add(-1)
		seen := tapped{path: r.URL.Path, payload: payload(r)}
		reply := record(next, r)
		seen.status = reply.Code
		p.mu.Lock()
		p.requests = append(p.requests, seen)
		p.mu.Unlock()
		replay(w, reply)
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.mu.Lock()
		var found fault
		for prefix, f := range p.faults {
			if f != nil && strings.HasPrefix(r.URL.Path, prefix) {
				found = f
			}
		}
		p.mu.Unlock()
		if found == nil {
			recorded.ServeHTTP(w, r)
		} else {
			found(w, r, recorded)
		}
	})
}

// accepted returns the payloads of the requests under prefix that reached the server and succeeded.
func (p *tap) accepted(prefix string) (payloads []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, r := range p.requests {
		if strings.HasPrefix(r.path, prefix) && r.status < 300 {
			payloads = append(payloads, r.payload)
		}
	}
	return payloads
}

func (p *tap) count(prefix string) int { return len(p.accepted(prefix)) }

// newAccounts counts the accounts that a CA has created.
func (p *tap) newAccounts() (n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, r := range p.requests {
		if r.path == accountPath && r.status == http.StatusCreated {
			n++
		}
	}
	return n
}

// payload reads a JWS request's payload, and leaves the body to be read again.
func payload(r *http.Request) string {
	body, _ := io.ReadAll(r.Body)
	r.Body = io.NopCloser(bytes.NewReader(body))
	var jws struct{ Payload string }
	_ = json.Unmarshal(body, &jws)
	decoded, _ := base64.RawURLEncoding.DecodeString(jws.Payload)
	return string(decoded)
}

func record(next http.Handler, r *http.Request) *httptest.ResponseRecorder {
	reply := httptest.NewRecorder()
	next.ServeHTTP(reply, r)
	return reply
}

func replay(w http.ResponseWriter, reply *httptest.ResponseRecorder) {
	maps.Copy(w.Header(), reply.Header())
	w.Header().Del("Content-Length")
	w.WriteHeader(reply.Code)
	_, _ = w.Write(reply.Body.Bytes())
}

// answer is a fault with a fixed reply. Headers are given as name, value.
func answer(status int, body string, headers ...string) fault {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		for i := 0; i < len(headers); i += 2 {
			w.Header().Set(headers[i], headers[i+1])
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func problem(status int, kind string, headers ...string) fault {
	return answer(status, fmt.Sprintf(`{"type":"urn:ietf:params:acme:error:%s","detail":"injected"}`, kind), headers...)
}

// rewrite is a fault that edits the bodies of successful replies.
func rewrite(edit func([]byte) []byte) fault {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		reply := record(next, r)
		if reply.Code < 300 {
			reply.Body = bytes.NewBuffer(edit(reply.Body.Bytes()))
		}
		replay(w, reply)
	}
}

// hide is a fault that takes a field out of replies.
func hide(field string) fault {
	return rewrite(func(body []byte) []byte { return bytes.ReplaceAll(body, []byte(`"`+field+`"`), []byte(`"hidden"`)) })
}

func hang(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
	_, _ = io.Copy(io.Discard, r.Body)
	<-r.Context().Done()
}

// Pebble's paths.
const (
	directoryPath = "/dir"
	accountPath   = "/sign-me-up"
	newOrderPath  = "/order-plz"
	orderPath     = "/my-order/"
	listPath      = "/list-orderz/"
	authzPath     = "/authZ/"
	challengePath = "/chalZ/"
	finalizePath  = "/finalize-order/"
	certPath      = "/certZ/"
	ariPath       = "/draft-ietf-acme-ari"
)

const ownNames = `["{installation}", "*.{installation}"]`

// world is a lab and one device.
type world struct {
	*lab.Lab
	t                *testing.T
	ca, ocsp, tokens tap
	config           string
	root             *testpki.Identity // set if certificates are issued anew on their way from Pebble
}

func newWorld(t *testing.T, pebble lab.PebbleOptions) *world {
	t.Helper()
	return newWorldWith(t, lab.Options{Pebble: pebble})
}

func newWorldWith(t *testing.T, o lab.Options) *world {
	t.Helper()
	w := &world{t: t}
	o.Dir, o.WrapCA, o.WrapOCSP = h.PublicDir(t), w.ca.wrap, w.ocsp.wrap
	var err error
	w.Lab, err = lab.Start(t.Context(), o)
	h.Check(t, err)
	t.Cleanup(w.Close)
	w.config = w.path("certloop.toml")
	w.configure(certificate("web", ownNames))
	return w
}

// tapTokens puts the token service behind w.tokens, for configurations written from now on.
func (w *world) tapTokens() {
	target, err := url.Parse(w.TokenURL)
	h.Check(w.t, err)
	proxy := httptest.NewServer(w.tokens.wrap(httputil.NewSingleHostReverseProxy(target)))
	w.t.Cleanup(proxy.Close)
	w.TokenURL = proxy.URL
	w.configure(certificate("web", ownNames))
}

func certificate(name, domains string, settings ...string) string {
	return fmt.Sprintf("[[certificate]]\nname = %q\ndomains = %s\n%s\n", name, domains, strings.Join(settings, "\n"))
}

// configure writes the device's configuration. Keys at the start belong to the [[ca]].
func (w *world) configure(parts ...string) {
	h.Write(w.t, w.config, w.DeviceConfig()+strings.Join(parts, "\n"))
}

func (w *world) path(parts ...string) string { return filepath.Join(w.Dir, filepath.Join(parts...)) }

func (w *world) livePath(name, file string) string { return w.path("state", "live", name, file) }

func (w *world) certloop(args ...string) *h.Process {
	w.t.Helper()
	return h.Start(w.t, binaries.Path(w.t, "certloop"), append([]string{"--config", w.config}, args...)...)
}

func (w *world) once(status int, parts ...string) *h.Process {
	w.t.Helper()
	return w.certloop("run", "--once").Expect(status, parts...)
}

func (w *world) status() agent.Status {
	w.t.Helper()
	p := w.certloop("status", "--json")
	exit := p.Wait()
	var s agent.Status
	if err := json.Unmarshal([]byte(p.Stdout.String()), &s); err != nil {
		w.t.Fatalf("status: %v\n%s", err, p.Output())
	}
	h.Equal(w.t, "status exits 0", exit == 0, s.OK)
	return s
}

// tryLive loads a live certificate as a server would, which checks that the key matches.
func (w *world) tryLive(name string) (tls.Certificate, error) {
	dir, err := filepath.EvalSymlinks(w.livePath(name, ""))
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.LoadX509KeyPair(filepath.Join(dir, "fullchain.pem"), filepath.Join(dir, "privkey.pem"))
}

// live returns a live certificate that a client would accept.
func (w *world) live(name string) *x509.Certificate {
	w.t.Helper()
	cert, err := w.tryLive(name)
	h.Check(w.t, err)
	opts := x509.VerifyOptions{Roots: pki.Pool(w.Pebble().Roots...), Intermediates: x509.NewCertPool()}
	if w.root != nil {
		opts.Roots = w.root.Pool()
	}
	opts.Intermediates.AppendCertsFromPEM(h.Read(w.t, w.livePath(name, "chain.pem")))
	_, err = cert.Leaf.Verify(opts)
	h.Check(w.t, err)
	return cert.Leaf
}

// awaitNew waits for a live certificate other than old, which may be nil.
func (w *world) awaitNew(name string, old *x509.Certificate) *x509.Certificate {
	w.t.Helper()
	h.Until(w.t, "a new certificate "+name, func() bool {
		cert, err := w.tryLive(name)
		return err == nil && !cert.Leaf.Equal(old)
	})
	return w.live(name)
}

func (w *world) expectIssued(orders, certificates int) {
	w.t.Helper()
	h.Equal(w.t, "orders", w.ca.count(newOrderPath), orders)
	h.Equal(w.t, "issuances", w.ca.count(finalizePath), certificates)
}

func (w *world) storedTokens() int {
	w.t.Helper()
	store, err := db.Open(w.t.Context(), w.path("server.db"))
	h.Check(w.t, err)
	defer store.Close()
	records, _, err := store.Snapshot(w.t.Context())
	h.Check(w.t, err)
	return len(records)
}

func (w *world) expectNoTokens() {
	w.t.Helper()
	h.Equal(w.t, "tokens in the database", w.storedTokens(), 0)
	h.Equal(w.t, "tokens in the DNS", len(h.TXT(w.t, w.DNSAddr, "_acme-challenge."+w.status().Installation)), 0)
}

// snapshot returns every file below dir, following dir itself if it is a link.
func snapshot(t *testing.T, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	h.Check(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.Type().IsRegular() {
			files[path] = string(h.Read(t, filepath.Join(dir, path)))
		}
		return err
	}))
	return files
}

func expectUnchanged(t *testing.T, dir string, before map[string]string) {
	t.Helper()
	if !maps.Equal(snapshot(t, dir), before) {
		t.Fatalf("the files in %s have changed", dir)
	}
}

// from returns text from start on.
func from(start, text string) string {
	_, rest, _ := strings.Cut(text, start)
	return start + rest
}

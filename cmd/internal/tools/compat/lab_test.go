package compat

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
)

// service is where a token service can be reached.
type service struct{ url, dns, code string }

// device is a machine with one certificate, and its CA. Either version can run on it.
type device struct {
	*lab.Lab
	t                *testing.T
	config, metrics  string
	accounts, orders atomic.Int32 // that the CA has created
}

// newDevice uses the given token service, or without one this tree's.
func newDevice(t *testing.T, s service) *device {
	t.Helper()
	releaseDir(t)
	d := &device{t: t, metrics: h.Address(t)}
	var err error
	d.Lab, err = lab.Start(t.Context(), lab.Options{
		Dir: h.PublicDir(t), TokenService: s.url, Code: s.code, Pebble: lab.PebbleOptions{OCSP: true, Resolver: s.dns}, WrapCA: d.count,
	})
	h.Check(t, err)
	t.Cleanup(d.Close)
	dns := cmp.Or(s.dns, d.DNSAddr)
	d.config = h.Write(t, d.path("certloop.toml"), fmt.Sprintf(`state_dir = "state"
		resolver = %q
		dns_port = %s
		metrics = { listen = %q }
		token_service = { url = %q, enroll_code = %q, addresses = ["127.0.0.7"] }
		ca = [{ directory = %q, trust = %q, accept_terms = true }]

		[[certificate]]
		name = "web"
		domains = ["{installation}", "*.{installation}"]
		key_policy = "ahead"
		reload = ["sh", "-c", "echo $CERTLOOP_NAME $CERTLOOP_CHANGED $CERTLOOP_SERIAL $RENEWED_LINEAGE >> reloads"]
		output = [{ content = "combined", path = "out/web.pem" }, { content = "pkcs12", path = "out/web.p12", password = "sesame" }]
		`, dns, h.Port(dns), d.metrics, d.TokenURL, d.Code, d.DirectoryURL, d.TrustFile))
	return d
}

func (d *device) count(ca http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reply := httptest.NewRecorder()
		ca.ServeHTTP(reply, r)
		counter := map[string]*atomic.Int32{"/sign-me-up": &d.accounts, "/order-plz": &d.orders}[r.URL.Path]
		if counter != nil && reply.Code == http.StatusCreated {
			counter.Add(1)
		}
		maps.Copy(w.Header(), reply.Header())
		w.WriteHeader(reply.Code)
		_, _ = reply.Body.WriteTo(w)
	})
}

func (d *device) path(name string) string { return filepath.Join(d.Dir, name) }

func (d *device) certloop(v version, args ...string) *h.Process {
	d.t.Helper()
	return h.Start(d.t, v.program(d.t, "certloop"), append([]string{"--config", d.config}, args...)...)
}

// deployed returns the certificate in the output, after checking that its key is there too.
func (d *device) deployed() *x509.Certificate {
	d.t.Helper()
	pair, err := tls.LoadX509KeyPair(d.path("out/web.pem"), d.path("out/web.pem"))
	h.Check(d.t, err)
	return pair.Leaf
}

// expectReplaced runs a command, and waits for the output to have a new certificate.
func (d *device) expectReplaced(v version, args ...string) {
	d.t.Helper()
	before := d.deployed()
	d.certloop(v, args...).Expect(0)
	h.Until(d.t, "a new certificate", func() bool { return !d.deployed().Equal(before) })
}

// fields flattens one or more JSON documents to its values by path, such as "#0.certificates.0.name".
func fields(t *testing.T, document string) map[string]string {
	t.Helper()
	found := map[string]string{}
	var walk func(path string, value json.RawMessage)
	walk = func(path string, value json.RawMessage) {
		var object map[string]json.RawMessage
		var list []json.RawMessage
		if json.Unmarshal(value, &object) != nil && json.Unmarshal(value, &list) != nil {
			found[path] = string(value)
		}
		for name, member := range object {
			walk(path+"."+name, member)
		}
		for n, member := range list {
			walk(fmt.Sprint(path, ".", n), member)
		}
	}
	decoder := json.NewDecoder(strings.NewReader(document))
	for n := 0; n == 0 || decoder.More(); n++ {
		var value json.RawMessage
		h.Check(t, decoder.Decode(&value))
		walk(fmt.Sprint("#", n), value)
	}
	return found
}

// expectSameFields expects each field of the release's document in the current one, and with the same value
// unless its name is among those that vary.
func expectSameFields(t *testing.T, was, is string, vary ...string) {
	t.Helper()
	after := fields(t, is)
	for path, before := range fields(t, was) {
		name := path[strings.LastIndex(path, ".")+1:]
		if value, exists := after[path]; !exists || value != before && !slices.Contains(vary, name) {
			t.Errorf("the field %s was %s, and is %s", path, before, cmp.Or(value, "gone"))
		}
	}
}

// expectSameMetrics expects each of the release's own metrics among the current ones, and of the same type.
func expectSameMetrics(t *testing.T, was, is string) {
	t.Helper()
	h.Contains(t, was, "# TYPE certloop_")
	for line := range strings.Lines(was) {
		if strings.HasPrefix(line, "# TYPE certloop_") && !strings.Contains(is, line) {
			t.Errorf("this metric is gone: %s", line)
		}
	}
}

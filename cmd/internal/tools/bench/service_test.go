package bench

import (
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/dnschallenge"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/state/db"
)

// inParallel does jobs 0 to count-1 on so many goroutines.
func inParallel(b *testing.B, workers, count int, job func(n int) error) {
	b.Helper()
	group, ctx := errgroup.WithContext(b.Context())
	var next atomic.Int64
	for range workers {
		group.Go(func() error {
			for n := int(next.Add(1)); n <= count && ctx.Err() == nil; n = int(next.Add(1)) {
				if err := job(n - 1); err != nil {
					return err
				}
			}
			return nil
		})
	}
	h.Check(b, group.Wait())
}

func newClient(b *testing.B) *http.Client {
	client := &http.Client{Timeout: h.Patience, Transport: &http.Transport{MaxIdleConnsPerHost: 64}}
	b.Cleanup(client.CloseIdleConnections)
	return client
}

// fetch returns the body of the reply, which must be 200.
func fetch(client *http.Client, req *http.Request) ([]byte, error) {
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, 1<<20))
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s %s", req.URL, resp.Status, body)
	}
	return body, err
}

type installation struct{ id, secret string }

func (i installation) challengeName() string { return "_acme-challenge." + i.id + "." + lab.Zone }

// newChallenge returns the body of a request to publish a new token.
func (i installation) newChallenge() string {
	return fmt.Sprintf(`{"records":[{"name":%q,"value":%q}]}`, i.challengeName(), newToken())
}

// newToken returns a value of a token's form, which is a secret's too.
func newToken() string { return dnschallenge.NewSecret() }

// fleet is installations that take turns to publish.
type fleet struct {
	installations []installation
	client        *http.Client
	turn          atomic.Int64
}

// newFleet enrols installations straight in a database.
func newFleet(b *testing.B, database string, size int) *fleet {
	store, err := db.Open(b.Context(), database)
	h.Check(b, err)
	defer store.Close()
	f := &fleet{installations: make([]installation, size), client: newClient(b)}
	inParallel(b, 64, size, func(n int) error {
		secret := dnschallenge.NewSecret()
		i, err := store.Enrol(b.Context(), db.Enrolment{WithoutCode: true, Secret: secret})
		f.installations[n] = installation{i.ID, secret}
		return err
	})
	return f
}

func (f *fleet) next() installation { return f.installations[int(f.turn.Add(1))%len(f.installations)] }

// request is the next installation's request to publish a new token.
func (f *fleet) request(api string) (*http.Request, error) {
	i := f.next()
	req, err := http.NewRequest(http.MethodPost, api+"/v1/challenges", strings.NewReader(i.newChallenge()))
	if err == nil {
		req.Header.Set("Authorization", "Bearer "+i.secret)
	}
	return req, err
}

func (f *fleet) publish(api string) error {
	req, err := f.request(api)
	if err == nil {
		_, err = fetch(f.client, req)
	}
	return err
}

// latencies publishes one token after another, and returns the seconds that each took.
func (f *fleet) latencies(b *testing.B, api string, count int) (took []float64) {
	for range count {
		took = append(took, timed(func() { h.Check(b, f.publish(api)) }))
	}
	return took
}

func newSQLite(b *testing.B) string { return filepath.Join(b.TempDir(), "server.db") }

// startService starts a whole token service in one process, and also returns its API's URL and its DNS address.
func startService(b *testing.B, database string) (api, dns string, node *h.Node) {
	api, dns = h.Address(b), h.Address(b)
	config := fmt.Sprintf("zone = %q\ndatabase = %q\n[api]\nlisten = %q\n[dns]\nlisten = %q\nnameservers = [\"ns1.test\"]\n", lab.Zone, database, api, dns)
	node = h.NewNode(b, binaries.Path(b, "certloop-server"), filepath.Join(b.TempDir(), "server.toml"), config).Start()
	node.Await("health", func() error {
		status, body, err := h.HTTP(http.MethodGet, "http://"+api+"/healthz", "")
		if err == nil && status != http.StatusOK {
			err = fmt.Errorf("%d %s", status, body)
		}
		return err
	})
	return "http://" + api, dns, node
}

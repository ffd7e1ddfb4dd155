package e2e

import (
	"context"
	"crypto/tls"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/internal/wait"
)

// An HTTPS server whose certificate and staple swap live.
func Example() {
	ctx, dir := context.Background(), testpki.Must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir)
	// A CA and a token service on loopback stand in for yours.
	services := testpki.Must(lab.Start(ctx, lab.Options{Dir: dir, Pebble: lab.PebbleOptions{OCSP: true}}))
	defer services.Close()

	a, err := agent.New(agent.Options{
		StateDir:     dir + "/state",
		CAs:          []acme.CA{{Directory: services.DirectoryURL, AcceptTerms: true, Roots: services.HTTPS.Pool()}},
		TokenService: agent.TokenService{URL: services.TokenURL, EnrollCode: services.Code},
		Certificates: []agent.Certificate{{Name: "web", Domains: []string{"{installation}"}}},
	})
	if err != nil {
		log.Panic(err)
	}
	defer a.Close()
	if err := a.RunOnce(ctx); err != nil { // optional: it waits for the first certificate
		log.Panic(err)
	}
	defer wait.Spawn(a.Run)() // go a.Run(ctx), and wait for it at the end
	server := &http.Server{TLSConfig: a.TLSConfig(), ReadHeaderTimeout: time.Minute}
	listener := testpki.Must(net.Listen("tcp", "127.0.0.1:0"))
	go func() { _ = server.ServeTLS(listener, "", "") }()
	defer server.Close()

	name := testpki.Must(a.Enrol(ctx))
	conn := testpki.Must(tls.Dial("tcp", listener.Addr().String(), &tls.Config{ServerName: name, RootCAs: pki.Pool(services.Pebble().Roots...)}))
	defer conn.Close()
	fmt.Println("stapled:", len(conn.OCSPResponse()) > 0)
	// Output: stapled: true
}

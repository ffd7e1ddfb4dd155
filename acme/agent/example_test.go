package agent_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/dnschallenge/publish"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state"
)

// A certificate by HTTP-01, for a TLS server in the same program.
func Example_http01() {
	lab := startExampleLab() // stands in for a real CA
	defer lab.close()

	a, err := agent.New(agent.Options{
		StateDir: lab.dir,
		CAs:      []acme.CA{lab.ca},
		Certificates: []agent.Certificate{{
			Name:      "web",
			Domains:   []string{"www.example.test"},
			Publisher: &publish.Listener{Address: lab.httpAddr}, // ":80" for a real CA
		}},
	})
	must(err)
	defer a.Close()
	must(a.RunOnce(context.Background())) // a server then calls a.Run, to keep it renewed

	cert, err := a.TLSConfig().GetCertificate(new(tls.ClientHelloInfo))
	must(err)
	fmt.Println(cert.Leaf.DNSNames)
	// Output: [www.example.test]
}

// A wildcard certificate by signed updates to the zone's primary name server, and a rehearsal of its renewal.
func Example_rfc2136() {
	lab := startExampleLab() // stands in for a real CA and name server
	defer lab.close()
	_, port, _ := net.SplitHostPort(lab.nameServer)

	a, err := agent.New(agent.Options{
		StateDir: lab.dir,
		CAs:      []acme.CA{lab.ca},
		Certificates: []agent.Certificate{{
			Name:    "wild",
			Domains: []string{"*.example.test"},
			Publisher: &publish.DNS{
				Provider: publish.RFC2136{Server: lab.nameServer, Key: publish.TSIG{Name: "certloop", Secret: lab.tsigSecret}},
				Resolver: lab.nameServer, Port: port, // the defaults suit the real DNS
			},
		}},
		Rehearsals: agent.Rehearsals{Probes: acme.ProbeOptions{Resolver: lab.nameServer, DNSPort: port}}, // likewise
	})
	must(err)
	defer a.Close()
	must(a.RunOnce(context.Background()))

	checks, err := a.Rehearse(context.Background(), "wild", false)
	must(err)
	for _, check := range checks {
		if check.Result != state.Passed {
			fmt.Println(check.Name, check.Found, check.Fix)
		}
	}
	status, err := a.Status(context.Background())
	must(err)
	fmt.Println(status.Certificates[0].Domains, status.Certificates[0].Rehearsal.Result)
	// Output: [*.example.test] passed
}

// Another program gets the certificate as an Output, and is told of it by a Command.
func ExampleTarget() {
	lab := startExampleLab() // stands in for a real CA
	defer lab.close()

	server := agent.Target{
		Name: "mail",
		Outputs: []agent.Output{
			{Content: deploy.Combined, Path: lab.dir + "/mail.pem", Access: deploy.Access{Mode: 0o640}},
		},
		Reload: agent.Command{Args: []string{"sh", "-c", `echo "$CERTLOOP_DOMAINS" >reloaded`}, Dir: lab.dir},
	}
	a, err := agent.New(agent.Options{
		StateDir: lab.dir + "/state",
		CAs:      []acme.CA{lab.ca},
		Certificates: []agent.Certificate{{
			Name:      "mail",
			Domains:   []string{"mail.example.test"},
			Publisher: &publish.Listener{Address: lab.httpAddr},
			Deploy:    []agent.Target{server},
		}},
	})
	must(err)
	defer a.Close()
	must(a.RunOnce(context.Background()))

	written, err := os.Stat(lab.dir + "/mail.pem")
	must(err)
	reloaded, err := os.ReadFile(lab.dir + "/reloaded")
	must(err)
	fmt.Printf("%s, reloaded for %s", written.Mode(), reloaded)
	// Output: -rw-r-----, reloaded for mail.example.test
}

// A file of current CRLs, for a server that checks client certificates.
func ExampleBundle() {
	// These stand in for the clients' CA.
	clientCA := testpki.NewRoot("Client CA")
	crl := clientCA.CRL(x509.RevocationList{})
	crlServer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(crl) }))
	defer crlServer.Close()
	dir := testpki.Must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir)

	a, err := agent.New(agent.Options{
		StateDir: dir + "/state",
		Bundles:  []agent.Bundle{{Path: dir + "/crls.pem", CAs: []*x509.Certificate{clientCA.Cert}, URLs: []string{crlServer.URL}}},
	})
	must(err)
	defer a.Close()
	must(a.RunOnce(context.Background()))

	status, err := a.Status(context.Background())
	must(err)
	fmt.Println("ok:", status.Bundles[0].OK, "lists:", status.Bundles[0].Lists)
	// Output: ok: true lists: 1
}

// A monitoring check, which works whether or not the agent is running.
func ExampleInspect() {
	status, err := agent.Inspect(context.Background(), agent.Options{
		StateDir:     "testdata/format1",
		CAs:          []acme.CA{{Directory: "https://ca.test/dir"}},
		TokenService: agent.TokenService{URL: "https://tokens.test"},
		Certificates: []agent.Certificate{{Name: "stapled.test", Domains: []string{"stapled.test"}}},
	})
	if err != nil {
		log.Panic(err)
	}
	for _, c := range status.Certificates {
		fmt.Println(c.Name, c.State, c.RenewReason)
	}
	fmt.Println("ok:", status.OK)
	// Output:
	// stapled.test expired it has expired
	// ok: false
}

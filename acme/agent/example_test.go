package agent_test

import (
	"context"
	"fmt"
	"log"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/acme/agent"
)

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

package publish_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"log"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/dnschallenge/publish"
)

// A wildcard certificate, proven by updates to the zone's primary name server.
func ExampleRFC2136() {
	secret, err := base64.StdEncoding.DecodeString("c2VjcmV0IGZyb20gdHNpZy1rZXlnZW4=")
	if err != nil {
		log.Fatal(err)
	}
	publisher := &publish.DNS{
		Provider: publish.RFC2136{
			Server: "192.0.2.53:53",
			Zone:   "example.org",
			Key:    publish.TSIG{Name: "certloop", Secret: secret},
		},
	}
	// The agent's Certificate takes a Publisher in the same way.
	request := acme.Request{Name: "web", Domains: []string{"example.org", "*.example.org"}, Publisher: publisher}
	fmt.Println(request.Name, "has its tokens at", publisher.Target("_acme-challenge.example.org"))
	// Output: web has its tokens at _acme-challenge.example.org
}

// printer is a Provider that would call a DNS host's API.
type printer struct{}

func (printer) Add(_ context.Context, r publish.Record) error {
	fmt.Println("add", r.Name, "TXT", r.Value)
	return nil
}

func (printer) Remove(_ context.Context, r publish.Record) error {
	fmt.Println("remove", r.Name, "TXT", r.Value)
	return nil
}

// A provider of your own only adds and removes a record. DNS finds the zone and waits for its name servers.
func ExampleProvider() {
	publisher := &publish.DNS{Provider: printer{}}
	// In an order, the publisher makes calls such as this one.
	record := publish.Record{Name: "_acme-challenge.example.org", Zone: "example.org", Value: "TOKEN"}
	if err := publisher.Provider.Add(context.Background(), record); err != nil {
		log.Fatal(err)
	}
	// Output: add _acme-challenge.example.org TXT TOKEN
}

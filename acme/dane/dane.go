// Package dane configures the care of a certificate's TLSA records (RFC 6698, RFC 7671).
//
// A client that finds TLSA records refuses a key that they do not name. So a certificate with Options makes its
// next key early, and is renewed under its old key until the next one's record has been in the DNS for its TTL.
// Only the key of a revoked certificate is replaced without that wait.
package dane

import (
	"context"
	"fmt"
	"time"
)

// The defaults of Options.
const (
	DefaultPort        = 25
	DefaultTTL         = time.Hour
	DefaultRetireAfter = 24 * time.Hour
)

// Options say where a certificate's TLSA records are, and who writes them.
type Options struct {
	// Hosts are the names that clients connect to. nil means the certificate's domains, but for wildcards and addresses.
	Hosts []string
	// Ports are the TCP ports that have records. nil means DefaultPort.
	Ports []uint16

	// Resolver is the recursive server that finds a zone's name servers, as "host:port". Empty means the system's.
	Resolver string
	// DNSPort is where name servers are asked. Empty means 53.
	DNSPort string
	// WaitFor are the servers that must have a record, as "host:port". Empty means those of the zone's NS records.
	WaitFor []string

	// Writer publishes and retires the records. nil leaves that to a person.
	Writer Writer
	// TTL is that of the first record that Writer publishes at a name. Later ones take the TTL that is there.
	// 0 means DefaultTTL.
	TTL time.Duration
	// RetireAfter is how long a record stays once no server needs it. 0 means DefaultRetireAfter.
	// The record of a revoked certificate's key does not wait.
	RetireAfter time.Duration
}

// Record is a TLSA record "3 1 1": the SHA-256 of a server's public key.
type Record struct {
	Name   string // such as "_25._tcp.mail.example.org", or where its CNAMEs lead; without a final dot
	Digest string // in lower case hex
	TTL    time.Duration
}

// Data is the record's data as a zone file has it.
func (r Record) Data() string { return "3 1 1 " + r.Digest }

// String is the record as a line of a zone file, without its TTL.
func (r Record) String() string { return fmt.Sprintf("%s. IN TLSA %s", r.Name, r.Data()) }

// Writer changes single records. Both changes must be safe to repeat, and must leave the name's other records alone.
type Writer interface {
	// Publish adds the record. It need not wait for the name servers.
	Publish(context.Context, Record) error
	// Retire deletes the record. One that is gone already is no error.
	Retire(context.Context, Record) error
	// Check looks for what would make a change at this name fail, and changes nothing.
	Check(ctx context.Context, name string) error
}

// Standing is a word for the condition of a certificate's records.
type Standing string

// The standings, from best to worst.
const (
	Ready      Standing = "ready"       // the next renewal may take the next key
	Waiting    Standing = "waiting"     // the next key's record is younger than its TTL
	NotChecked Standing = "not checked" // the records could not be read
	Missing    Standing = "missing"     // the next key has no record, or a name has none at all
	Refused    Standing = "refused"     // clients refuse the live certificate
)

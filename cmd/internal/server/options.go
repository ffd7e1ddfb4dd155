package server

import (
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/dnschallenge/nameserver"
	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/kvpsend"
	"github.com/certloop/certloop/restapi"
	"github.com/certloop/certloop/staple/authority"
)

// Options say which roles to run. Those that are nil do not.
type Options struct {
	Zone      string
	Database  string
	API       *API
	Kvpsend   *Kvpsend
	DNS       *DNS
	Authority *Authority
	Admin     *Admin
	Metrics   string // an address
}

// Sends reports whether this process runs a sender.
func (o *Options) Sends() bool { return o.Kvpsend != nil || o.API != nil && o.API.Kvpsend == "" }

// NeedsDatabase reports whether any role uses it. A name server alone must not, even if its file names one.
func (o *Options) NeedsDatabase() bool { return o.API != nil || o.Kvpsend != nil || o.Authority != nil }

// Admin is the role of the admin API and page. It runs only beside an API.
type Admin struct {
	Listen                   string
	CertificateFile, KeyFile string
	UseAPICertificate        bool
}

// Authority is the signing responder's role.
type Authority struct {
	authority.Options // the first CA
	Others            []authority.Options
	ConnectionLimit   conns.AddressLimit
	Listen            string
}

// CAs returns all that the role answers for.
func (a *Authority) CAs() []authority.Options {
	return append([]authority.Options{a.Options}, a.Others...)
}

// API is the REST API's role.
type API struct {
	restapi.Options
	ConnectionLimit conns.AddressLimit
	Listen          string
	Kvpsend         string // the socket of a sender in another process

	ReservedNames []string // that no installation may be given, beyond those of this process's name server

	CertificateFile, KeyFile string
	ACME                     *ACME
}

// Secure reports whether the API speaks TLS itself.
func (a *API) Secure() bool { return a.ACME != nil || a.CertificateFile != "" }

// ACME is how the API gets its own certificate.
type ACME struct {
	Domains  []string
	StateDir string
	CA       acme.CA
}

// Kvpsend is the sender's role, where it reaches beyond this process.
type Kvpsend struct {
	Listen    string // a socket for APIs in other processes
	Key       *kvpsend.Key
	Lease     time.Duration
	Receivers []Receiver
	Mirrors   []Mirror
}

// Receiver is a name server in another process.
type Receiver struct{ Address, Fingerprint string }

// Mirror is existing DNS that takes RFC 2136 updates.
type Mirror struct {
	Server, Zone string
	Key          dnsclient.TSIG
	WaitFor      []string // empty means Server
}

// DNS is the name server's role.
type DNS struct {
	nameserver.Options
	SyncListen string
	Key        *kvpsend.Key
	Senders    []string // fingerprints

	StateDir      string // for its copy of the records
	StateDirIsSet bool   // by the operator, and not by default
}

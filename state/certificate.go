package state

import (
	"cmp"
	"crypto"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"
)

// Certificate is the folder of one configured certificate.
type Certificate struct {
	dir  *Dir
	name string
}

// CheckName accepts the names that are safe as a folder name and as an argument to a command.
func CheckName(name string) error {
	if name == "" || len(name) > 100 || name[0] == '.' || name[0] == '-' ||
		strings.ContainsFunc(name, func(r rune) bool { return !isNameChar(r) }) {
		return errors.New(`expected 1 to 100 ASCII letters, digits, ".", "_" or "-", not starting with "." or "-"`)
	}
	return nil
}

func isNameChar(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '.' || r == '_' || r == '-'
}

// Certificate returns the folder for name, which need not exist yet.
func (d *Dir) Certificate(name string) (*Certificate, error) {
	if err := cmp.Or(CheckName(name), d.checkSpelling(name)); err != nil {
		return nil, fmt.Errorf("certificate name %q: %w", name, err)
	}
	return &Certificate{d, name}, nil
}

func (c *Certificate) path(parts ...string) string {
	return c.dir.path("certificates", c.name, filepath.Join(parts...))
}

// Progress is the work towards a certificate's next generation.
type Progress struct {
	CAs    map[string]*Attempt `json:"cas,omitempty"`    // by directory URL
	Tokens []Token             `json:"tokens,omitempty"` // published, or about to be, and not yet deleted
	Advice *Advice             `json:"advice,omitempty"`

	HookOwed  bool   `json:"hook_owed,omitempty"`  // the hook after validation has yet to succeed
	HookError string `json:"hook_error,omitempty"` // why it last failed

	Sightings map[string]Sighting `json:"sightings,omitempty"` // by type of challenge and domain
	Unrevoked []Unrevoked         `json:"unrevoked,omitempty"`
}

// Unrevoked is a certificate with a compromised key that the CA has yet to revoke.
type Unrevoked struct {
	Serial      string    `json:"serial"`
	Certificate []byte    `json:"certificate"` // in DER, since its generation may be deleted meanwhile
	Directory   string    `json:"directory"`
	Tried       time.Time `json:"tried"`
	Error       string    `json:"error"`
}

func (p *Progress) complete() bool {
	for _, a := range p.CAs {
		if a == nil || a.Order != nil && a.Order.URL == "" {
			return false
		}
	}
	return true
}

// Attempt is the work with one CA since the last certificate was installed.
type Attempt struct {
	Order   *Order      `json:"order,omitempty"`
	Placing bool        `json:"placing,omitempty"` // the CA may hold an order whose URL was not saved
	Placed  []time.Time `json:"placed,omitempty"`  // when the latest orders were asked for
	Failure *Failure    `json:"failure,omitempty"`
}

// Order is an order in flight.
type Order struct {
	URL       string    `json:"url"`
	For       string    `json:"for"` // a digest of the names, key type and profile
	Placed    time.Time `json:"placed"`
	Sent      bool      `json:"sent,omitempty"`      // the CA may have our CSR
	Finalized bool      `json:"finalized,omitempty"` // the CA is known to have accepted our CSR
}

// Failure is the latest error and the back-off that follows from it.
type Failure struct {
	Error     string    `json:"error"`
	At        time.Time `json:"at"`
	RetryAt   time.Time `json:"retry_at"`
	CARetryAt time.Time `json:"ca_retry_at,omitzero"` // the CA's own Retry-After
	Outages   int       `json:"outages,omitempty"`    // failures that spend no rate limit
	Refusals  int       `json:"refusals,omitempty"`   // failures that do
	Local     bool      `json:"local,omitempty"`      // it is not the CA's, so another CA would not help
	Settings  string    `json:"settings"`             // a digest of the configuration that failed
	Domains   string    `json:"domains,omitempty"`    // a digest of its domains alone
}

// Token is the answer to one challenge.
type Token struct {
	Type             string `json:"type"`           // such as "dns-01"
	Domain           string `json:"domain"`         // without any "*."
	Name             string `json:"name,omitempty"` // of the TXT record, for the DNS types
	Value            string `json:"value"`          // the key authorization's digest, which is that record's value
	KeyAuthorization string `json:"key_authorization"`
	Probe            bool   `json:"probe,omitempty"` // it is a rehearsal's, and no CA will look for it
}

// Advice is the CA's renewal information (RFC 9773) for the live certificate.
type Advice struct {
	Serial    string    `json:"serial"`
	Start     time.Time `json:"start,omitzero"`
	End       time.Time `json:"end,omitzero"`
	RenewAt   time.Time `json:"renew_at,omitzero"` // drawn once for each window; zero without one
	Checked   time.Time `json:"checked"`
	NextCheck time.Time `json:"next_check"`
}

// Progress reads the progress.
func (c *Certificate) Progress() (*Progress, error) {
	var p Progress
	if _, err := readJSON(c.path("progress.json"), &p, rebuildHint); err != nil {
		return nil, err
	}
	return &p, nil
}

// SaveProgress replaces the progress.
func (c *Certificate) SaveProgress(p *Progress) error {
	return c.dir.writeJSON(c.path("progress.json"), p)
}

// NextKey returns the key for the order in flight, or nil.
func (c *Certificate) NextKey() (crypto.Signer, error) {
	return readKey(c.path("next-key.pem"), "move it away, and certloop will order again with a new key")
}

// SaveNextKey replaces the key for the order in flight.
func (c *Certificate) SaveNextKey(key crypto.Signer) error {
	return c.dir.writeKey(c.path("next-key.pem"), key)
}

// DropNextKey deletes the key for the order in flight.
func (c *Certificate) DropNextKey() error { return c.dir.remove(c.path("next-key.pem")) }

// Deployment is what others have been told about the certificate.
type Deployment struct {
	Targets      map[string]Delivery `json:"targets,omitempty"`  // servers, by name
	Notified     map[string]string   `json:"notified,omitempty"` // what each kind of event was last sent about
	FailingSince time.Time           `json:"failing_since,omitzero"`

	Looks   map[string]ServerLook `json:"looks,omitempty"`   // at what servers present, by name
	Outputs map[string]string     `json:"outputs,omitempty"` // the SHA-256 of each file as it was last written, by path

	// Since when, and why, neither OCSP nor the CRL has said whether the certificate is revoked.
	UncheckedSince time.Time `json:"unchecked_since,omitzero"`
	UncheckedWhy   string    `json:"unchecked_why,omitempty"`
}

// ServerLook is the latest look at what a server presents.
type ServerLook struct {
	At         time.Time `json:"at"`
	Address    string    `json:"address"`
	Serial     string    `json:"serial"`                // of the certificate that was looked for
	Error      string    `json:"error,omitempty"`       // empty if the server presented it
	Warning    string    `json:"warning,omitempty"`     // the server presented it, but some clients will refuse it
	EverServed bool      `json:"ever_served,omitempty"` // it has presented this or an earlier generation
}

// Delivery is what one server has loaded.
type Delivery struct {
	Serial string `json:"serial,omitempty"` // empty while it must load everything again
	Staple string `json:"staple,omitempty"` // a digest
	Error  string `json:"error,omitempty"`  // why telling it about something later failed

	Files   string `json:"files,omitempty"`   // a digest of its outputs as they were meant to be
	Repairs int    `json:"repairs,omitempty"` // how often those were restored after a change by someone else
	Process string `json:"process,omitempty"` // the process that has counted Repairs
	Altered string `json:"altered,omitempty"` // digests of the outputs that its reload command or file system has changed
	Warning string `json:"warning,omitempty"` // tells a person about Altered or Repairs
}

func (d *Deployment) complete() bool { return d.Targets != nil && d.Notified != nil }

// Deployment reads the deployment.
func (c *Certificate) Deployment() (Deployment, error) {
	return readDeployment(c.path("deployment.json"))
}

func readDeployment(path string) (Deployment, error) {
	d := Deployment{Targets: map[string]Delivery{}, Notified: map[string]string{}}
	_, err := readJSON(path, &d, rebuildHint)
	return d, err
}

// SaveDeployment replaces the deployment.
func (c *Certificate) SaveDeployment(d Deployment) error {
	return c.dir.writeJSON(c.path("deployment.json"), &d)
}

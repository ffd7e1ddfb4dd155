package state

import "time"

// DANE is what is known of a certificate's TLSA records.
type DANE struct {
	Sets map[string]TLSASet `json:"sets,omitempty"` // by the name that clients ask for

	Written    []WrittenTLSA `json:"written,omitempty"`     // the records that certloop looks after
	WriteError string        `json:"write_error,omitempty"` // why the latest change of one failed
}

func (d *DANE) complete() bool { return true }

// TLSASet is the TLSA records at one name. Its other fields outlast a look that fails.
type TLSASet struct {
	Error  string `json:"error,omitempty"`  // why the latest look failed
	Broken bool   `json:"broken,omitempty"` // and that clients would fail too

	Looked time.Time `json:"looked,omitzero"`
	Owner  string    `json:"owner,omitempty"` // where the name's CNAMEs lead
	TTL    int       `json:"ttl,omitempty"`   // in seconds

	// Wildcard means that there are no records, and that the host exists only by a wildcard CNAME.
	Wildcard bool `json:"wildcard,omitempty"`

	// Records are those that every name server has, each with the time from which no cache is without it.
	Records map[string]time.Time `json:"records,omitempty"`
	// Partial are those that only some name servers have.
	Partial []string `json:"partial,omitempty"`
	// CachedUntil is when the last answer from before Looked leaves the caches.
	CachedUntil time.Time `json:"cached_until,omitzero"`

	Signed  bool `json:"signed,omitempty"`  // the zone has DNSSEC signatures
	Trusted bool `json:"trusted,omitempty"` // the zone above, or the resolver, vouches for them
}

// WrittenTLSA is a record "3 1 1" that certloop has published, or is about to.
type WrittenTLSA struct {
	Name     string    `json:"name"`
	Digest   string    `json:"digest"`
	Unneeded time.Time `json:"unneeded,omitzero"` // since when no server has needed it
	Revoked  bool      `json:"revoked,omitempty"` // its key's certificate has been revoked
}

// DANE reads what is known of the TLSA records.
func (c *Certificate) DANE() (DANE, error) {
	var d DANE
	if _, err := readJSON(c.path("dane.json"), &d, rebuildHint); err != nil {
		return DANE{}, err
	}
	return d, nil
}

// SaveDANE replaces what is known of the TLSA records.
func (c *Certificate) SaveDANE(d DANE) error { return c.dir.writeJSON(c.path("dane.json"), &d) }

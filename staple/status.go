package staple

import (
	"cmp"
	"crypto"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/wait"
)

// State is a word for an entry's condition.
type State string

// The states.
const (
	Good    State = "good"
	Revoked State = "revoked"
	Waiting State = "waiting" // there is no valid response
	Refused State = "refused" // likewise, and the responders say that they have none
	Expired State = "expired" // the certificate is
)

// SourceUpstream is the Source of entries that nobody has added: they are there because somebody asked.
const SourceUpstream = "upstream"

// Status is an entry at one moment.
type Status struct {
	Name   string `json:"name"`
	Source string `json:"source"`
	Serial string `json:"serial,omitempty"`
	State  State  `json:"state"`
	File   string `json:"file,omitempty"`

	Responder   string    `json:"responder,omitempty"` // that the response came from
	Expires     time.Time `json:"expires,omitzero"`    // the response; zero if there is no valid one
	NextRefresh time.Time `json:"next_refresh,omitzero"`
	Error       string    `json:"error,omitempty"` // of the latest fetch

	RevokedAt time.Time `json:"revoked_at,omitzero"`
	Reason    string    `json:"reason,omitempty"`
	InvalidAt time.Time `json:"invalid_at,omitzero"`

	// What the CRLs say of a configured or watched certificate and its issuers. Package watch sets these.
	CRL        string    `json:"crl,omitempty"` // good, revoked or unavailable; empty if it names no CRL
	CRLExpires time.Time `json:"crl_expires,omitzero"`
	CRLError   string    `json:"crl_error,omitempty"` // if it is not good, for a person
}

// status needs the lock. o may be nil.
func (e *entry) status(o *Entry, now time.Time) Status {
	s := Status{Source: SourceUpstream, Serial: pki.Hex(e.id(crypto.SHA1).SerialNumber()), State: Waiting}
	if o != nil {
		s.Name, s.Source, s.File = o.name, o.source, o.file
	} else {
		s.Name = pki.Subject(e.issuer.cert) + "/" + s.Serial
	}
	v := e.best(crypto.SHA1, now)
	if v != nil {
		s.State, s.Responder, s.Expires = Good, v.held.Responder, v.held.Expires
	} else if len(e.variants) > 0 {
		if v = e.variants[0]; v.refusal != 0 {
			s.State = Refused
		}
	}
	if v != nil && len(e.responders) > 0 && !e.expired(now) {
		if s.NextRefresh = wait.Later(v.refreshAt, now).UTC().Truncate(time.Second); v.err != nil {
			s.Error = v.err.Error()
		}
	}
	if r := e.revocation(); r != nil {
		s.State, s.RevokedAt, s.Reason, s.InvalidAt = Revoked, r.at, pki.ReasonName(r.reason), r.invalidAt
	} else if e.expired(now) {
		s.State = Expired
	}
	return s
}

// Entries lists every entry, by source and name.
func (c *Cache) Entries() []Status {
	c.mu.Lock()
	entries := c.allEntries()
	c.mu.Unlock()
	all, now := make([]Status, 0, len(entries)), c.o.Now()
	// The lock is let go in between, so that a long list holds up no client.
	for _, e := range entries {
		c.mu.Lock()
		for _, o := range e.owners {
			all = append(all, e.status(o, now))
		}
		if len(e.owners) == 0 && !e.dropped {
			all = append(all, e.status(nil, now))
		}
		c.mu.Unlock()
	}
	slices.SortFunc(all, func(a, b Status) int { return cmp.Or(cmp.Compare(a.Source, b.Source), cmp.Compare(a.Name, b.Name)) })
	return all
}

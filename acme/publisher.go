package acme

import (
	"context"
	"errors"

	"github.com/certloop/certloop/state"
)

// The types of challenge.
const (
	DNS01        = "dns-01"
	DNSAccount01 = "dns-account-01"
	HTTP01       = "http-01"
	TLSALPN01    = "tls-alpn-01"
)

// Publisher puts tokens where the CA looks for them. Publish and Delete must be safe to repeat.
// Package dnschallenge/publish has publishers for HTTP-01, TLS-ALPN-01, RFC 2136 and DNS hosts.
type Publisher interface {
	// Publish returns once the CA would find every token.
	Publish(context.Context, []state.Token) error
	// Delete removes tokens. One that is gone already is no error.
	Delete(context.Context, []state.Token) error
	// Advise says what a person should check after the CA did not find a token, or nothing.
	Advise(state.Token) string
}

// A TypedPublisher knows which types of challenge it can answer. Any other is taken to answer DNS01.
type TypedPublisher interface {
	Publisher
	// Challenges are used, best first, where the request names none.
	Challenges() []string
}

// A CrampedPublisher has room for only a few tokens, so authorizations take turns.
type CrampedPublisher interface {
	Publisher
	// Room is how many tokens can be out at a time; 0 means any number.
	Room() int
}

// A CheckedPublisher can look for what would make Publish fail, without publishing.
type CheckedPublisher interface {
	Publisher
	// Check changes nothing that others can see. It returns ErrNotChecked if it has nothing to go by.
	Check(context.Context) error
}

// ErrNotChecked means that only publishing would tell whether a publisher works.
var ErrNotChecked = errors.New("only a probe can tell")

// A LearningPublisher wants to hear when a CA has not found its tokens, to wait longer next time.
type LearningPublisher interface {
	Publisher
	// Missed is called while the tokens are still published.
	Missed(context.Context, []state.Token)
}

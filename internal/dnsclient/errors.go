package dnsclient

import (
	"errors"
	"fmt"
)

// The kinds of failure of a Resolver's look-ups, for errors.Is.
// Only ErrCannotAsk is this device's own trouble. A CA would meet each of the others too.
var (
	// ErrCannotAsk means that nothing was learnt: there is no resolver, or port 53 is filtered.
	ErrCannotAsk = errors.New("this device cannot ask the DNS")
	// ErrDNSSEC means that the name servers answer, but that their signatures do not hold.
	ErrDNSSEC = errors.New("DNSSEC is broken")
	// ErrNameServers means that the zone's name servers are dead or lame.
	ErrNameServers = errors.New("the name servers fail")
	// ErrLoop means that CNAMEs lead to no end.
	ErrLoop = errors.New("the CNAMEs go round in a circle")
)

var errNoAddress = failure(ErrCannotAsk, "none of the name servers has an address")

func errIntercepted(server string) error {
	return failure(ErrCannotAsk, "a resolver answers in place of the name server %s: this network intercepts DNS", server)
}

// lookupError has a message of its own, and one of the kinds above.
type lookupError struct {
	kind    error
	message string
}

func (e *lookupError) Error() string { return e.message }
func (e *lookupError) Unwrap() error { return e.kind }

func failure(kind error, format string, args ...any) error {
	return &lookupError{kind, fmt.Sprintf(format, args...)}
}

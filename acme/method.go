package acme

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/certloop/certloop/state"
)

// Method is a way to prove some of a certificate's domains.
type Method struct {
	Domains    []string // spelt as in the Request
	Challenges []string // the types that Publisher can answer, best first; nil leaves that to Publisher
	Publisher  Publisher
}

// assignMethods gives the domains that no Method names to the request's own publisher.
func (r Request) assignMethods() (methods []Method, err error) {
	rest := r.Domains
	for _, m := range r.Methods {
		if m.Domains, err = canonicalDomains(m.Domains); err != nil {
			return nil, err
		}
		if stray := missingFrom(rest, m.Domains); len(stray) > 0 {
			return nil, fmt.Errorf("%s has two challenge methods, or is not among the certificate's domains", stray[0])
		}
		rest = missingFrom(m.Domains, rest)
		methods = append(methods, m)
	}
	if len(rest) > 0 {
		methods = append(methods, Method{Domains: rest, Challenges: r.Challenges, Publisher: r.Publisher})
	}
	for n, m := range methods {
		if m.Publisher == nil {
			return nil, errors.New("the request has no publisher")
		}
		if m.Challenges == nil {
			methods[n].Challenges = challengesOf(m.Publisher)
		}
	}
	return methods, nil
}

func challengesOf(p Publisher) []string {
	if typed, ok := p.(TypedPublisher); ok && len(typed.Challenges()) > 0 {
		return typed.Challenges()
	}
	return []string{DNS01}
}

// room is how many tokens the method can have out at a time.
func (m *Method) room() int {
	if cramped, ok := m.Publisher.(CrampedPublisher); ok && cramped.Room() > 0 {
		return cramped.Room()
	}
	return math.MaxInt
}

// methodFor returns the method that proves domain or its wildcard, or nil if neither was asked for.
// Not every CA marks a wildcard's authorization as such, so the other spelling counts too.
func (r Request) methodFor(domain string, wildcard bool) *Method {
	spellings := []string{domain, "*." + domain}
	if wildcard {
		slices.Reverse(spellings)
	}
	for _, name := range spellings {
		for n, m := range r.Methods {
			if slices.Contains(m.Domains, name) {
				return &r.Methods[n]
			}
		}
	}
	return nil
}

// methodOf returns the method that publishes a token. A token from before a change of the configuration
// goes to a method for its type of challenge, or else to the last.
func (r Request) methodOf(token state.Token) *Method {
	for _, wildcard := range []bool{false, true} {
		if m := r.methodFor(token.Domain, wildcard); m != nil && slices.Contains(m.Challenges, token.Type) {
			return m
		}
	}
	for n, m := range r.Methods {
		if slices.Contains(m.Challenges, token.Type) {
			return &r.Methods[n]
		}
	}
	return &r.Methods[len(r.Methods)-1]
}

// describeMethods changes when a domain gets another type of challenge.
func (r Request) describeMethods() string {
	if len(r.Methods) == 1 {
		return strings.Join(r.Methods[0].Challenges, " ")
	}
	var description string
	for _, m := range r.Methods {
		description += fmt.Sprint(m.Domains, m.Challenges)
	}
	return description
}

package tlsa

import (
	"cmp"
	"crypto"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/certloop/certloop/acme/dane"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

// How soon to look again while a look or a change fails, or a change has yet to reach every name server.
const retryInterval = 5 * time.Minute

// verdict is how the records at one name stand towards one credential.
type verdict struct {
	standing dane.Standing // Ready, Waiting, Missing or NotChecked
	why      error         // nil if it is Ready
	from     time.Time     // when Waiting ends
}

// judge is a pure function. what names the credential for a person.
func judge(name string, set state.TLSASet, c Credential, what string, now time.Time) verdict {
	if !isCurrent(set) {
		return verdict{standing: dane.NotChecked, why: fmt.Errorf("cannot read the TLSA records at %s: %s", name, cmp.Or(set.Error, "nothing has looked yet"))}
	}
	from, found := acceptedFrom(set, c)
	record := digestRecord(set, serverKey, encodeKey(c.Key))
	switch {
	case found && !from.After(now):
		return verdict{standing: dane.Ready}
	case found:
		return verdict{dane.Waiting, fmt.Errorf("the TLSA record for %s at %s is younger than its TTL until %s", what, name, text.Time(from)), from}
	case slices.Contains(set.Partial, record):
		return verdict{standing: dane.Missing, why: fmt.Errorf("only some name servers have the TLSA record for %s at %s\n  check the zone's transfers", what, name)}
	}
	advice := fmt.Sprintf("add the record: %s. IN TLSA %s", set.Owner, record)
	if set.Wildcard {
		advice = "first give the host address records of its own: it has only a wildcard CNAME, which a TLSA record would hide\n  " + advice
	}
	return verdict{standing: dane.Missing, why: fmt.Errorf("%s has no TLSA record for %s\n  %s", name, what, advice)}
}

func (t *Tracker) judge(name string, c Credential, what string) verdict {
	return judge(name, t.known.Sets[name], c, what, t.now())
}

// Ready fails unless every name was last seen with a record for key, and for at least its TTL.
// A record for an issuer does not count: nobody knows which one the CA will use.
func (t *Tracker) Ready(key crypto.PublicKey) error {
	var errs []error
	for _, name := range t.names {
		errs = append(errs, t.judge(name, Credential{Key: key}, "the next key").why)
	}
	return errors.Join(errs...)
}

// AdmitsFirst fails if a certificate without a predecessor might be refused. A name without records refuses nothing.
func (t *Tracker) AdmitsFirst(first Credential) error {
	var errs []error
	for _, name := range t.names {
		if set := t.known.Sets[name]; !isCurrent(set) || !isEmpty(set) {
			errs = append(errs, t.judge(name, first, "the new certificate").why)
		}
	}
	return errors.Join(errs...)
}

// AdmitsSuccessor fails if a client that accepts live would refuse next, although both have the same key.
// That happens where a record names the certificate or its issuer.
func (t *Tracker) AdmitsSuccessor(live, next Credential) error {
	var errs []error
	for _, name := range t.names {
		set := t.known.Sets[name]
		liveFrom, acceptsLive := acceptedFrom(set, live)
		nextFrom, acceptsNext := acceptedFrom(set, next)
		if acceptsLive && (!acceptsNext || nextFrom.After(liveFrom)) {
			errs = append(errs, t.judge(name, next, "the new certificate").why)
		}
	}
	return errors.Join(errs...)
}

// Report is how a certificate's records stand.
type Report struct {
	Standing dane.Standing // the worst of any name
	Problem  error         // what somebody must mend now
	Unready  error         // why the next key may not go live
	Warnings []error
	Next     time.Time // when a look may find something new; zero if nothing is expected
}

// Report judges what is known. next is the key for the next certificate, or nil.
func (t *Tracker) Report(live Credential, next crypto.PublicKey) Report {
	r := Report{Standing: dane.Ready, Problem: t.damage}
	if t.known.WriteError != "" && t.options.Writer != nil {
		r.Problem = errors.Join(r.Problem, errors.New(t.known.WriteError))
		r.lookAt(t.now().Add(retryInterval))
	}
	for _, name := range t.names {
		set := t.known.Sets[name]
		// A failed look is told once.
		if next == nil || isCurrent(set) || set.Broken {
			r.addLive(name, set, t.judge(name, live, "the live certificate"))
		}
		if next != nil {
			v := t.judge(name, Credential{Key: next}, "the next key")
			r.Standing, r.Unready = worse(r.Standing, v.standing), errors.Join(r.Unready, v.why)
			r.lookAt(v.from)
		}
	}
	if r.Standing == dane.NotChecked || r.Standing == dane.Refused || r.Standing == dane.Missing && t.options.Writer != nil {
		r.lookAt(t.now().Add(retryInterval))
	}
	for _, w := range t.known.Written {
		if at := t.retireAt(w); at.After(t.now()) {
			r.lookAt(at)
		}
	}
	return r
}

func (r *Report) addLive(name string, set state.TLSASet, v verdict) {
	switch {
	case set.Broken || v.standing == dane.Missing && len(set.Records) > 0:
		r.Standing = dane.Refused
		r.Problem = errors.Join(r.Problem, fmt.Errorf("clients that check DANE refuse this server: %w", v.why))
	case v.standing == dane.Missing || v.standing == dane.NotChecked:
		r.Standing, r.Warnings = worse(r.Standing, v.standing), append(r.Warnings, v.why)
	case !set.Signed:
		r.Warnings = append(r.Warnings, errUnsigned(name))
	}
}

func errUnsigned(name string) error {
	return fmt.Errorf("clients ignore the TLSA records at %s, since they are not signed\n  turn on DNSSEC for the zone", name)
}

func (r *Report) lookAt(at time.Time) {
	if !at.IsZero() {
		r.Next = wait.Earlier(cmp.Or(r.Next, at), at)
	}
}

func worse(a, b dane.Standing) dane.Standing {
	order := []dane.Standing{dane.Ready, dane.Waiting, dane.NotChecked, dane.Missing, dane.Refused}
	return order[max(slices.Index(order, a), slices.Index(order, b))]
}

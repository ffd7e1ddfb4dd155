package tlsa

import (
	"context"
	"crypto"
	"errors"
	"fmt"

	"github.com/certloop/certloop/acme/dane"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

// Checks turns the latest look into a rehearsal's checks, and tries the Writer. live and next may be nil.
func (t *Tracker) Checks(ctx context.Context, live *Credential, next crypto.PublicKey) (checks []state.Check) {
	if t.damage != nil {
		checks = append(checks, state.Judge("stored TLSA records", "a file that certloop can read", "", "", t.damage))
	}
	for _, name := range t.names {
		set := t.known.Sets[name]
		checks = append(checks, t.checkRecords(name, live, next))
		if !isCurrent(set) {
			continue
		}
		checks = append(checks, checkSigned(name, set))
		if writer := t.options.Writer; writer != nil {
			checks = append(checks, state.Judge("changes at "+name, "TLSA records can be published", "nothing was found in the way",
				"correct [certificate.dane]", writer.Check(ctx, set.Owner)))
		}
	}
	return checks
}

func (t *Tracker) checkRecords(name string, live *Credential, next crypto.PublicKey) state.Check {
	check := state.Check{Name: "TLSA at " + name, Expected: "records for the live key and the next", Result: state.NotChecked}
	set := t.known.Sets[name]
	switch {
	case set.Broken:
		return state.Judge(check.Name, check.Expected, "", "mend the zone's signatures", errors.New(set.Error))
	case !isCurrent(set):
		check.Found, check.Fix = set.Error, "check the setting resolver; if port 53 is filtered here, name servers that can be reached in wait_for"
		return check
	case live == nil:
		check.Found = "there is no certificate yet"
		return check
	}
	var err error
	if v := t.judge(name, *live, "the live certificate"); v.standing == dane.Missing {
		err = v.why
	}
	found := "the live key has one"
	if next != nil {
		found = "both have one"
		switch v := t.judge(name, Credential{Key: next}, "the next key"); v.standing {
		case dane.Missing:
			err = errors.Join(err, fmt.Errorf("a renewal would keep the old key: %w", v.why))
		case dane.Waiting:
			found += ", and the next key may go live from " + text.Time(v.from)
		}
	}
	return state.Judge(check.Name, check.Expected, found, "", err)
}

func checkSigned(name string, set state.TLSASet) state.Check {
	var err error
	if !set.Signed {
		err = errUnsigned(name)
	}
	check := state.Judge("DNSSEC for "+name, "signatures that clients trust", "the records are signed", "", err)
	if set.Signed && !set.Trusted {
		check.Result, check.Found = state.NotChecked, "the zone is signed, but no DS record for it was found"
		check.Fix = "give the zone's DS record to its registrar"
	}
	return check
}

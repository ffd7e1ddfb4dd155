package state

import (
	"cmp"
	"slices"
	"strings"
	"time"
)

// Result is the outcome of a Check.
type Result string

// The results. What could not be observed is neither a pass nor a failure.
const (
	Passed     Result = "passed"
	Failed     Result = "failed"
	NotChecked Result = "not checked"
)

// Check is one thing that a renewal needs, and whether it was seen to hold.
type Check struct {
	Name     string `json:"check"`
	Result   Result `json:"result"`
	Expected string `json:"expected"`
	Found    string `json:"found"`
	Fix      string `json:"fix,omitempty"`
}

// Judge makes a check that has passed with what was found if err is nil, and has failed otherwise.
// certloop's errors give advice on indented lines after the cause. Such advice takes the place of fix.
func Judge(name, expected, found, fix string, err error) Check {
	if err == nil {
		return Check{Name: name, Result: Passed, Expected: expected, Found: found}
	}
	var causes, advice []string
	for line := range strings.Lines(err.Error()) {
		if hint := strings.TrimSpace(line); !strings.HasPrefix(line, " ") {
			causes = append(causes, hint)
		} else if !slices.Contains(advice, hint) {
			advice = append(advice, hint)
		}
	}
	return Check{Name: name, Result: Failed, Expected: expected, Found: strings.Join(causes, "\n"), Fix: cmp.Or(strings.Join(advice, "\n"), fix)}
}

// Rehearsal is the latest rehearsal of a certificate's renewal.
type Rehearsal struct {
	At       time.Time `json:"at"`
	Next     time.Time `json:"next"`
	Revision string    `json:"revision"`            // a digest of the configuration that was rehearsed
	InDaemon bool      `json:"in_daemon,omitempty"` // it ran with the daemon's rights, not a command's
	Checks   []Check   `json:"checks"`

	FailingSince time.Time `json:"failing_since,omitzero"` // the first of the failures in a row
	Counts       bool      `json:"counts,omitempty"`       // a person saw the failure, or it has lasted
}

func (r *Rehearsal) complete() bool { return !r.At.IsZero() }

// Rehearsal reads the latest rehearsal. It is nil if there has been none.
func (c *Certificate) Rehearsal() (*Rehearsal, error) {
	var r Rehearsal
	if found, err := readJSON(c.path("rehearsal.json"), &r, "run certloop rehearse, which writes a new one"); !found {
		return nil, err
	}
	return &r, nil
}

// SaveRehearsal replaces the latest rehearsal.
func (c *Certificate) SaveRehearsal(r *Rehearsal) error {
	return c.dir.writeJSON(c.path("rehearsal.json"), r)
}

// View says whether this device can find its own tokens where the CA does. It is empty while that is not known.
type View string

// The views.
const (
	Visible View = "visible"
	Hidden  View = "hidden" // the CA has found a token that the device could not
)

// Sighting is what is known about one domain and one type of challenge.
type Sighting struct {
	View      View      `json:"view,omitempty"`
	Validated time.Time `json:"validated,omitzero"` // when a CA last found a token
}

func sightingKey(t Token) string { return t.Type + " " + t.Domain }

// Sighting returns what is known about the token's domain and type.
func (p *Progress) Sighting(t Token) Sighting { return p.Sightings[sightingKey(t)] }

// SetSighting replaces what is known about the token's domain and type.
func (p *Progress) SetSighting(t Token, s Sighting) {
	if p.Sightings == nil {
		p.Sightings = map[string]Sighting{}
	}
	p.Sightings[sightingKey(t)] = s
}

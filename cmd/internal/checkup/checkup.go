// Package checkup is the report of a doctor or rehearse command.
package checkup

import (
	"fmt"
	"io"
	"strings"

	"github.com/certloop/certloop/state"
)

// Finding is the result of one check.
type Finding struct {
	Check       string       `json:"check"`
	Certificate string       `json:"certificate,omitempty"` // if it is about one
	OK          bool         `json:"ok"`
	Result      state.Result `json:"result"` // a finding that is "not checked" is not OK, and is no failure either
	Expected    string       `json:"expected"`
	Found       string       `json:"found"`
	Fix         string       `json:"fix,omitempty"`
	Warning     bool         `json:"warning,omitempty"` // worth mending, but no failure
}

// Report is a list of findings.
type Report struct {
	OK       bool      `json:"ok"` // none has failed
	Findings []Finding `json:"checks"`
}

// New returns an empty report.
func New() *Report { return &Report{OK: true} }

// Add notes a finding, and returns whether it is fine. An error is a problem, and is what was found.
func (r *Report) Add(f Finding, err error) bool {
	if err != nil {
		f.OK, f.Found = false, err.Error()
	}
	f.Result = state.Failed
	if f.OK {
		f.Result, f.Fix = state.Passed, ""
	}
	r.OK = r.OK && f.OK
	r.Findings = append(r.Findings, f)
	return f.OK
}

// Warn notes a finding that does not fail the report.
func (r *Report) Warn(f Finding) {
	f.OK, f.Result, f.Warning = true, state.Passed, true
	r.Findings = append(r.Findings, f)
}

// AddCheck notes a check of a rehearsal. certificate may be empty.
func (r *Report) AddCheck(certificate string, c state.Check) {
	r.OK = r.OK && c.Result != state.Failed
	r.Findings = append(r.Findings, Finding{
		Check: c.Name, Certificate: certificate, OK: c.Result == state.Passed, Result: c.Result, Expected: c.Expected, Found: c.Found, Fix: c.Fix,
	})
}

// Print writes the report for a person.
func (r *Report) Print(w io.Writer) {
	indent := strings.NewReplacer("\n  ", "\n                ", "\n", "\n                ").Replace
	counts, heading := map[state.Result]int{}, ""
	for n, f := range r.Findings {
		if f.Certificate != heading {
			heading = f.Certificate
			if n > 0 {
				fmt.Fprintln(w)
			}
			fmt.Fprintf(w, "certificate %s\n", heading)
		}
		counts[f.Result]++
		switch {
		case f.Warning:
			fmt.Fprintf(w, "warn  %s: %s\n      fix:      %s\n", f.Check, f.Found, indent(f.Fix))
		case f.Result == state.Passed:
			fmt.Fprintf(w, "ok    %s: %s\n", f.Check, f.Found)
		case f.Result == state.NotChecked:
			fmt.Fprintf(w, "?     %s: not checked: %s\n", f.Check, indent(f.Found))
			if f.Fix != "" {
				fmt.Fprintf(w, "      hint:     %s\n", indent(f.Fix))
			}
		default:
			fmt.Fprintf(w, "FAIL  %s\n      expected: %s\n      found:    %s\n      fix:      %s\n", f.Check, indent(f.Expected), indent(f.Found), indent(f.Fix))
		}
	}
	fmt.Fprintf(w, "\n%d of %d checks failed", counts[state.Failed], len(r.Findings))
	if counts[state.NotChecked] > 0 {
		fmt.Fprintf(w, ", and %d could not be made", counts[state.NotChecked])
	}
	fmt.Fprintln(w)
}

// List joins values for a finding.
func List(values []string) string {
	if len(values) == 0 {
		return "nothing"
	}
	return strings.Join(values, ", ")
}

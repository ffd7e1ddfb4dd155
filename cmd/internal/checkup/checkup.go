// Package checkup is the report of a doctor command.
package checkup

import (
	"fmt"
	"io"
	"strings"
)

// Finding is the result of one check.
type Finding struct {
	Check    string `json:"check"`
	OK       bool   `json:"ok"`
	Expected string `json:"expected"`
	Found    string `json:"found"`
	Fix      string `json:"fix,omitempty"`
}

// Report is a list of findings.
type Report struct {
	OK       bool      `json:"ok"`
	Findings []Finding `json:"checks"`
}

// New returns an empty report.
func New() *Report { return &Report{OK: true} }

// Add notes a finding, and returns whether it is fine. An error is a problem, and is what was found.
func (r *Report) Add(f Finding, err error) bool {
	if err != nil {
		f.OK, f.Found = false, err.Error()
	}
	if f.OK {
		f.Fix = ""
	}
	r.OK, r.Findings = r.OK && f.OK, append(r.Findings, f)
	return f.OK
}

// Print writes the report for a person.
func (r *Report) Print(w io.Writer) {
	indent := strings.NewReplacer("\n  ", "\n                ", "\n", "\n                ").Replace
	problems := 0
	for _, f := range r.Findings {
		if f.OK {
			fmt.Fprintf(w, "ok    %s: %s\n", f.Check, f.Found)
			continue
		}
		problems++
		fmt.Fprintf(w, "FAIL  %s\n      expected: %s\n      found:    %s\n      fix:      %s\n", f.Check, indent(f.Expected), indent(f.Found), indent(f.Fix))
	}
	fmt.Fprintf(w, "\n%d of %d checks failed\n", problems, len(r.Findings))
}

// List joins values for a finding.
func List(values []string) string {
	if len(values) == 0 {
		return "nothing"
	}
	return strings.Join(values, ", ")
}

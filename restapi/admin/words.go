package admin

import (
	"fmt"
	"html/template"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/model"
)

// A tone is the CSS class that colours a state.
const (
	toneGood  = "good"
	toneWarn  = "warn"
	toneBad   = "bad"
	tonePlain = "plain"
)

// None of these returns template.HTML or its kin, so all that a device sends is escaped.
func templateFunctions() template.FuncMap {
	return template.FuncMap{
		"tone":     tone,
		"number":   number,
		"compact":  compact,
		"count":    count,
		"relative": func(t time.Time) string { return relative(time.Until(t)) },
		"rfc3339":  text.Time,
		"date":     date,
		"past":     func(t time.Time) bool { return !t.IsZero() && t.Before(time.Now()) },
		"reason":   reason,
		"line":     text.Line,
		"lines":    func(lines []string) string { return strings.Join(lines, "\n") },
		"pairs":    pairs,
		"device":   deviceAddress,
	}
}

// tone takes the state of a device, a certificate or a rehearsal.
func tone(state string) string {
	switch state {
	case "ok", "valid", "yes", "passed":
		return toneGood
	case "expiring", "silent", "partly checked":
		return toneWarn
	case "expired", "failing", "failed", "missing", "revoked", "damaged", "staging", "no":
		return toneBad
	}
	return tonePlain
}

// number writes 1234567 as 1,234,567.
func number(n int64) string {
	digits := strconv.FormatInt(n, 10)
	for at := len(digits) - 3; at > 0; at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	return digits
}

// compact writes a number in four characters, rounding down.
func compact(n int64) string {
	switch {
	case n < 1000:
		return number(n)
	case n < 10_000:
		return fmt.Sprintf("%d.%dk", n/1000, n%1000/100)
	case n < 1_000_000:
		return fmt.Sprintf("%dk", n/1000)
	}
	return fmt.Sprintf("%dM", n/1_000_000)
}

func count(n int64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return number(n) + " " + many
}

func date(t time.Time) string { return t.UTC().Format("2 Jan 2006, 15:04 UTC") }

var rfc3339 = regexp.MustCompile(`\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ`)

// reason writes the times in the reason for a state as the rest of the page does.
func reason(s string) string {
	return rfc3339.ReplaceAllStringFunc(text.Line(s), func(written string) string {
		t, err := time.Parse(time.RFC3339, written)
		if err != nil {
			return written
		}
		return date(t)
	})
}

// relative words a time that is d ahead.
func relative(d time.Duration) string {
	var span string
	switch length := d.Abs(); {
	case length < time.Minute && d > 0:
		span = "under a minute"
	case length < time.Minute:
		return "just now"
	case length < 2*time.Hour:
		span = count(int64(length.Round(time.Minute)/time.Minute), "minute", "minutes")
	case length < 2*day:
		span = count(int64(length.Round(time.Hour)/time.Hour), "hour", "hours")
	default:
		span = count(int64(length.Round(time.Hour)/day), "day", "days")
	}
	if d < 0 {
		return span + " ago"
	}
	return "in " + span
}

// pairs returns each label as key=value, sorted.
func pairs(labels model.Labels) (all []string) {
	for _, key := range slices.Sorted(maps.Keys(labels)) {
		all = append(all, key+"="+labels[key])
	}
	return all
}

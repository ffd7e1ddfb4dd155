package authority

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
)

// ParseIndex returns the revocations in the index.txt of OpenSSL's ca command or of easy-rsa.
// An error names the first line that is wrong.
func ParseIndex(data []byte) (list []Revocation, err error) {
	for n, line := range strings.Split(string(text.Decode(data)), "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		fields := strings.Split(line, "\t")
		if len(fields) < 4 || !slices.Contains([]string{"V", "R", "E", "S"}, fields[0]) {
			return nil, fmt.Errorf("line %d: expected V, R or E, then the expiry, the revocation and the serial, separated by tabs", n+1)
		}
		if fields[0] != "R" && fields[2] == "" {
			continue
		}
		r, err := parseRevocation(fields[2])
		if err == nil {
			r.Serial, err = pki.ParseSerial(fields[3])
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", n+1, err)
		}
		if len(fields) > 5 {
			r.Comment = text.Line(fields[5])
		}
		if r.Reason != pki.RemoveFromCRL {
			list = append(list, r)
		}
	}
	return list, nil
}

// parseRevocation reads "time[,reason[,detail]]".
func parseRevocation(field string) (r Revocation, err error) {
	parts := append(strings.Split(field, ","), "", "")
	if r.At, err = parseTime(parts[0]); err != nil {
		return r, err
	}
	switch reason := strings.ToLower(parts[1]); reason {
	case "":
	case "holdinstruction":
		r.Reason = pki.Hold
	case "removefromcrl":
		r.Reason = pki.RemoveFromCRL
	case "keytime", "cakeytime":
		r.Reason = map[string]int{"keytime": pki.KeyCompromise, "cakeytime": 2}[reason]
		r.InvalidAt, err = parseTime(parts[2])
	default:
		r.Reason, err = pki.IssuerReason(parts[1])
	}
	return r, err
}

func parseTime(s string) (time.Time, error) {
	tag := byte(0x18) // GeneralizedTime
	if len(s) == len("060102150405Z") {
		tag = 0x17
	}
	if t := pki.TimeIn(append([]byte{tag, byte(len(s))}, s...)); !t.IsZero() && len(s) < 32 {
		return t, nil
	}
	return time.Time{}, fmt.Errorf("%.40q: expected a time such as 250131235959Z", s)
}

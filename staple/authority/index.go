package authority

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
)

// Index is the content of the index.txt of OpenSSL's ca command or of easy-rsa.
type Index struct {
	Issued  []Issued // the revoked ones too
	Revoked []Revocation
}

const maxIndex = 512 << 20

// The fields of a line. The fifth is a file name, which nothing uses.
const (
	statusField     = 0
	expiryField     = 1
	revocationField = 2
	serialField     = 3
	subjectField    = 5
)

// LoadIndex reads an index.txt. An error names the first line that is wrong.
func LoadIndex(path string) (*Index, error) {
	data, err := bounded.ReadFile(path, maxIndex)
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%w: the file is replaced at each change, so give this user "+
			"a default ACL on its folder, as the VPN guide shows", err)
	}
	if err != nil {
		return nil, err
	}
	index, err := readIndex(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return index, nil
}

// ParseIndex returns the revocations in the content of an index.txt. An error names the first line that is wrong.
func ParseIndex(data []byte) (list []Revocation, err error) {
	index, err := readIndex(data)
	if err != nil {
		return nil, err
	}
	return index.Revoked, nil
}

func readIndex(data []byte) (*Index, error) {
	index, number := new(Index), 0
	for line := range strings.Lines(string(text.Decode(data))) {
		number++
		if err := index.readLine(line); err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
	}
	index.markHolds()
	return index, nil
}

func (x *Index) readLine(line string) error {
	trimmed := strings.TrimSpace(line)
	if trimmed == "" || trimmed[0] == '#' {
		return nil
	}
	fields := strings.Split(trimmed, "\t")
	status := fields[statusField]
	if len(fields) <= serialField || !slices.Contains([]string{"V", "R", "E", "S"}, status) {
		return errors.New("expected V, R or E, then the expiry, the revocation and the serial, separated by tabs")
	}
	serial, err := pki.ParseSerial(fields[serialField])
	if err != nil {
		return err
	}
	cert := Issued{Serial: serial}
	cert.Expires, _ = parseTime(fields[expiryField]) // it is only ever shown, so a wrong one must not hold up a revocation
	if len(fields) > subjectField {
		cert.Subject, cert.Name = parseSubject(fields[subjectField])
	}
	revoked := status == "R" || fields[revocationField] != ""
	if revoked {
		r, err := parseRevocation(fields[revocationField])
		if err != nil {
			return err
		}
		r.Serial, r.Comment = serial, cert.Subject
		if r.Reason != pki.RemoveFromCRL {
			x.Revoked = append(x.Revoked, r)
		}
	}
	if len(fields) == serialField+1 && !strings.HasSuffix(line, "\n") {
		return errors.New("the file ends in a serial, which may be cut short")
	}
	// S is for suspended, which gives no date to revoke by, and is not good either.
	if revoked || status != "S" {
		x.Issued = append(x.Issued, cert)
	}
	return nil
}

// markHolds goes by serial, so that a second line for one cannot undo the first line's hold.
func (x *Index) markHolds() {
	held := map[string]bool{}
	for _, r := range x.Revoked {
		if r.Reason == pki.Hold {
			held[serialKey(r.Serial)] = true
		}
	}
	for n, cert := range x.Issued {
		x.Issued[n].HeldByIndex = held[serialKey(cert.Serial)]
	}
}

var (
	// OpenSSL writes a byte outside ASCII as \xHH, and since version 3 puts a backslash before / and +.
	subjectEscape = regexp.MustCompile(`\\(x[0-9A-Fa-f]{2}|[/+])`)
	// The last common name runs to the end, or to the next label.
	commonName = regexp.MustCompile(`^(?:.*[^\\])?[/+]CN=((?:\\.|.)*?)(?:[/+][A-Za-z0-9.]+=|$)`)
)

// parseSubject returns a subject without its escapes, and its common name, or else the whole subject again.
func parseSubject(field string) (subject, name string) {
	subject = unescape(field)
	if match := commonName.FindStringSubmatch(field); match != nil {
		return subject, unescape(match[1])
	}
	return subject, subject
}

func unescape(s string) string {
	return text.Line(subjectEscape.ReplaceAllStringFunc(s, func(escape string) string {
		if b, err := hex.DecodeString(strings.TrimPrefix(escape, `\x`)); err == nil {
			return string(b)
		}
		return escape[1:]
	}))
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

package pki

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// The RFC 5280 reason codes that certloop treats specially.
const (
	KeyCompromise = 1
	Hold          = 6
	RemoveFromCRL = 8
)

// reasonNames is indexed by code. 7 is not used.
func reasonNames() []string {
	return []string{"unspecified", "keyCompromise", "cACompromise", "affiliationChanged", "superseded",
		"cessationOfOperation", "certificateHold", "", "removeFromCRL", "privilegeWithdrawn", "aACompromise"}
}

// ReasonName is the name of a reason code.
func ReasonName(code int) string {
	if names := reasonNames(); code >= 0 && code < len(names) && names[code] != "" {
		return names[code]
	}
	return fmt.Sprint("reason ", code)
}

// Temporary reports whether a revocation for this reason can be taken back.
func Temporary(reason int) bool { return reason == Hold || reason == RemoveFromCRL }

// HolderReason returns the code of a reason that a certificate's holder can give.
func HolderReason(name string) (int, error) { return parseReason(name, 0, 1, 3, 4, 5) }

// IssuerReason returns the code of a reason that a CA can give.
func IssuerReason(name string) (int, error) { return parseReason(name, 0, 1, 2, 3, 4, 5, 6, 9, 10) }

func parseReason(name string, codes ...int) (int, error) {
	var names []string
	for _, code := range codes {
		names = append(names, ReasonName(code))
	}
	if i := slices.IndexFunc(names, func(n string) bool { return strings.EqualFold(n, name) }); i >= 0 {
		return codes[i], nil
	}
	return 0, fmt.Errorf("unknown reason %q: expected one of %s", name, strings.Join(names, ", "))
}

// SignedWhileValid reports whether a signature was made before its certificate stopped being valid, which is at
// the earlier of the revocation and the invalidity date. Without an invalidity date, nobody knows when that was.
func SignedWhileValid(signedAt, revokedAt, invalidAt time.Time) bool {
	return !signedAt.IsZero() && !invalidAt.IsZero() && !invalidAt.Before(signedAt) && !revokedAt.Before(signedAt)
}

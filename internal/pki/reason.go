package pki

import (
	"fmt"
	"strings"
)

// KeyCompromise is the revocation reason for a key that somebody else may hold.
const KeyCompromise = 1

// subscriberReasons are the RFC 5280 reasons that a certificate's holder can give.
func subscriberReasons() map[string]uint {
	return map[string]uint{
		"unspecified": 0, "keycompromise": KeyCompromise, "affiliationchanged": 3,
		"superseded": 4, "cessationofoperation": 5,
	}
}

// ParseReason returns the code of a revocation reason that a certificate's holder can give.
func ParseReason(name string) (uint, error) {
	code, ok := subscriberReasons()[strings.ToLower(name)]
	if !ok {
		return 0, fmt.Errorf("unknown reason %q: expected unspecified, keyCompromise, affiliationChanged, superseded or cessationOfOperation", name)
	}
	return code, nil
}

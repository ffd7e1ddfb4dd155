package model

import (
	"errors"
	"math/big"
	"time"
)

// ErrNotOnHold means that there is no hold to release.
var ErrNotOnHold = errors.New("the certificate is not on hold")

// Revocation is one revoked certificate.
type Revocation struct {
	Serial    *big.Int
	At        time.Time
	Reason    int       // an RFC 5280 code
	InvalidAt time.Time // optional: since when the key is thought to be in other hands
	Comment   string    // for the operator; never published
}

// Edition is a state of one issuer's revocations. Its number, which is also the CRL's, rises with every change.
type Edition struct {
	Number int64
	Since  time.Time
}

// Issued is a certificate that a CA is known to have issued. It may be revoked.
type Issued struct {
	Serial      *big.Int
	Name        string // its common name, or another name if it has none
	Subject     string // as index.txt writes it: /O=Example/CN=abe
	Expires     time.Time
	HeldByIndex bool // index.txt has it on hold, so the hold ends when the file says so
}

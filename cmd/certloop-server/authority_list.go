package main

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/staple/authority"
)

// records are what the database knows of a CA's certificates. The maps' keys are serials, as pki.Hex writes them.
type records struct {
	ca      ca
	issued  map[string]authority.Issued
	revoked map[string]authority.Revocation
}

func (c ca) readRecords() (records, error) {
	r := records{c, map[string]authority.Issued{}, map[string]authority.Revocation{}}
	issued, err := c.inventory.ListIssued(c.Context(), c.id)
	if err != nil {
		return r, err
	}
	for _, cert := range issued {
		r.issued[pki.Hex(cert.Serial)] = cert
	}
	revoked, _, err := c.Store.List(c.Context(), c.id)
	for _, revocation := range revoked {
		r.revoked[pki.Hex(revocation.Serial)] = revocation
	}
	return r, err
}

func expired(cert authority.Issued) bool {
	return !cert.Expires.IsZero() && time.Now().After(cert.Expires)
}

func (r records) status(cert authority.Issued) string {
	revocation, revoked := r.revoked[pki.Hex(cert.Serial)]
	switch {
	case revoked && revocation.Reason == pki.Hold:
		return "held"
	case revoked:
		return "revoked"
	case expired(cert):
		return "expired"
	}
	return "valid"
}

// byName orders certificates by their names, and those of one name from old to new.
func byName(a, b authority.Issued) int {
	return cmp.Or(strings.Compare(a.Name, b.Name), a.Expires.Compare(b.Expires), a.Serial.Cmp(b.Serial))
}

func (a *app) revocationsCommand() *cobra.Command {
	columns := []string{"serial", "revoked", "reason", "comment", "name", "ca"}
	return a.recordsCommand("List the revocations", columns, func(r records, row func(...string)) {
		bySerial := func(a, b authority.Revocation) int { return a.Serial.Cmp(b.Serial) }
		for _, revocation := range slices.SortedFunc(maps.Values(r.revoked), bySerial) {
			serial := pki.Hex(revocation.Serial)
			row(serial, text.Time(revocation.At), pki.ReasonName(revocation.Reason), revocation.Comment, r.issued[serial].Name, r.ca.name())
		}
	})
}

func (a *app) certificatesCommand() *cobra.Command {
	columns := []string{"name", "serial", "status", "expires", "ca", "subject"}
	cmd := a.recordsCommand("List the certificates that the CA is known to have issued, by name", columns, func(r records, row func(...string)) {
		for _, cert := range slices.SortedFunc(maps.Values(r.issued), byName) {
			row(cert.Name, pki.Hex(cert.Serial), r.status(cert), expiry(cert), r.ca.name(), cert.Subject)
		}
	})
	cmd.Use = "certificates"
	return cmd
}

func expiry(cert authority.Issued) string {
	if cert.Expires.IsZero() {
		return ""
	}
	return text.Time(cert.Expires)
}

// recordsCommand makes a command that prints rows about each CA in turn.
func (a *app) recordsCommand(short string, columns []string, list func(records, func(...string))) *cobra.Command {
	return a.listCommand(short, columns, func(s session, row func(...string)) error {
		return withRecords(func(_ session, all []records) error {
			for _, r := range all {
				list(r, row)
			}
			return nil
		})(s)
	})
}

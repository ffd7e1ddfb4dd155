package main

import (
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
)

func TestInvalidityDateIsInThePast(t *testing.T) {
	check := func(offset time.Duration) error {
		cmd := new(app).revokeCommand()
		h.Check(t, cmd.Flags().Set("invalid-at", time.Now().Add(offset).Format(time.RFC3339)))
		return cmd.PreRunE(cmd, []string{"01"})
	}
	h.Check(t, check(-time.Hour))
	h.Fails(t, check(time.Hour), "--invalid-at")
}

func TestCRLNeedsTheCAsKey(t *testing.T) { h.Fails(t, printCRL(ca{}), "the CA's own key") }

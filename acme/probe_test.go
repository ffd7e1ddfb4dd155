package acme

import (
	"errors"
	"testing"

	"github.com/certloop/certloop/acme/internal/readback"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/state"
)

func TestWhenAMissedProbeIsAFault(t *testing.T) {
	wrong := errors.New("HTTP 404")
	for name, test := range map[string]struct {
		err   error
		view  state.View
		fault bool
	}{
		"a wrong answer":                    {wrong, "", true},
		"where it was seen before":          {wrong, state.Visible, true},
		"where only the CA ever saw it":     {wrong, state.Hidden, false},
		"no answer, as without hairpin NAT": {readback.ErrNoAnswer, "", false},
		"no answer where there was one":     {readback.ErrNoAnswer, state.Visible, true},
		"no resolver":                       {readback.ErrCannotLook, state.Visible, false},
	} {
		h.Equal(t, name, whyNotChecked(test.err, test.view) == "", test.fault)
	}
}

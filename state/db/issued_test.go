package db

import (
	"fmt"
	"math/big"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
	"github.com/certloop/certloop/state/model"
)

func testIssued(t *testing.T, f fixture) {
	v, ctx := f.Revocations(), t.Context()
	cert := model.Issued{Serial: big.NewInt(-0xabe), Name: "o'hara", Subject: "/CN=o'hara", Expires: time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC)}
	var last Edition
	for _, cert.HeldByIndex = range []bool{true, false} {
		h.Check(t, v.AddIssued(ctx, "ca", cert))
		h.Equal(t, "the list", fmt.Sprint(testpki.Must(v.ListIssued(ctx, "ca"))), fmt.Sprint([]model.Issued{cert}))
		edition := testpki.Must(v.Edition(ctx, "ca", time.Time{}))
		h.Equal(t, "a new edition", edition.Number > last.Number, true)
		last = edition
	}
	h.Equal(t, "by its serial", testpki.Must(v.GetIssued(ctx, "ca", cert.Serial)).Name, cert.Name)
	h.Equal(t, "another serial", testpki.Must(v.GetIssued(ctx, "ca", big.NewInt(0xabe))), nil)
	h.Equal(t, "another issuer", testpki.Must(v.GetIssued(ctx, "other", cert.Serial)), nil)
}

package authority

import (
	"fmt"
	"testing"

	h "github.com/certloop/certloop/internal/harness"
)

const index = "V\t300101000000Z\t\t01\tunknown\t/CN=valid\n" +
	"R\t300101000000Z\t250102030405Z\t0A\tunknown\t/CN=plain\n" +
	"R\t20600101000000Z\t20510102030405Z,CACompromise\t0B\tunknown\t/CN=late\n" +
	"R\t300101000000Z\t250102030405Z,keyTime,20240101000000Z\t0C\tunknown\t/CN=lost\n" +
	"R\t300101000000Z\t250102030405Z,holdInstruction,holdInstructionReject\t0D\tunknown\t/CN=held\n" +
	"E\t200101000000Z\t\t0E\tunknown\t/CN=expired\n"

func TestParseIndex(t *testing.T) {
	for name, save := range h.Spellings() {
		list, err := ParseIndex(save(index))
		h.Check(t, err)
		var got string
		for _, r := range list {
			got += fmt.Sprintf("%x %d %d %d %s; ", r.Serial, r.At.Year(), r.Reason, r.InvalidAt.Year(), r.Comment)
		}
		h.Equal(t, name, got, "a 2025 0 1 /CN=plain; b 2051 2 1 /CN=late; c 2025 1 2024 /CN=lost; d 2025 6 1 /CN=held; ")
	}
	for line, want := range map[string]string{
		"R 300101000000Z 250102030405Z 0A": "separated by tabs", "R\tx\t\t0A": "expected a time", "R\tx\t250102030405Z,why\t0A": "unknown reason", "R\tx\t250102030405Z\t-1": "hexadecimal",
	} {
		_, err := ParseIndex([]byte(index + line))
		h.Fails(t, err, "line 7", want)
	}
}

func FuzzParseIndex(f *testing.F) {
	f.Add([]byte(index))
	f.Fuzz(func(t *testing.T, data []byte) {
		list, _ := ParseIndex(data)
		for _, r := range list {
			h.Equal(t, "a whole revocation", r.Serial.Sign() >= 0 && !r.At.IsZero(), true)
		}
	})
}

package pki

import (
	"fmt"
	"math/big"
	"strings"
)

// ParseSerial reads a serial number in hexadecimal, as any of OpenSSL's commands prints it.
func ParseSerial(s string) (*big.Int, error) {
	digits := strings.TrimPrefix(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(s)), "serial="), "0x")
	digits = strings.NewReplacer(":", "", " ", "").Replace(digits)
	serial, ok := new(big.Int).SetString(digits[:min(len(digits), 130)], 16)
	if !ok || len(digits) > 128 || strings.ContainsAny(digits, "+-") {
		return nil, fmt.Errorf("%.140q: expected a serial number in hexadecimal", s)
	}
	return serial, nil
}

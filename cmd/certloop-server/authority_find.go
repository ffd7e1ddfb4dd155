package main

import (
	"cmp"
	"crypto/x509"
	"fmt"
	"math/big"
	"os"
	"slices"
	"strings"
	"unicode"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple/authority"
)

// A number of more digits than this, with no letter among them, is far more often decimal than hexadecimal.
const maxPlainDigits = 8

// target is a certificate that an operator has named.
type target struct {
	records          // of its CA
	authority.Issued // only the serial is set, unless known is
	known            bool
}

func (t target) serial() string { return pki.Hex(t.Serial) }

func ambiguous(word, advice string, targets []target) error {
	message := fmt.Sprintf("%q is ambiguous: %s", word, advice)
	for _, t := range targets {
		message += fmt.Sprintf("\n  0x%s is %s, from %s, until %s", t.serial(), t.Subject, t.ca.name(), cmp.Or(expiry(t.Issued), "an unknown day"))
	}
	return config.Errorf("%s", message)
}

// find returns the certificates that word means: a name, a certificate's file, or a serial in hexadecimal.
// A revocation cannot be taken back, so it fails where the word can be read in two ways.
// A serial of no known certificate is returned too, if it cannot well be anything else.
func find(all []records, word string) ([]target, error) {
	// Windows puts an invisible mark before what is copied from its certificate viewer.
	word = strings.TrimFunc(word, func(r rune) bool { return unicode.Is(unicode.Cf, r) })
	named := findByName(all, word)
	inFile, fileErr := findInFile(all, word)
	serial, serialErr := pki.ParseSerial(word)
	var numbered []target
	if serialErr == nil {
		numbered = findIssued(all, serial)
	}
	switch {
	case len(named) > 0:
		return unlessOthers(word, named, slices.Concat(inFile, numbered))
	case len(inFile) > 0:
		return unlessOthers(word, inFile, numbered)
	case fileErr != nil && len(numbered) == 0:
		return nil, fileErr
	case serialErr != nil:
		return nil, noSuchCertificate(all, word, "")
	}
	if err := checkNotDecimal(all, word, numbered); err != nil {
		return nil, err
	}
	switch len(numbered) {
	case 0:
		return unknownSerial(all, word, serial)
	case 1:
		return numbered, nil
	}
	return nil, ambiguous(word, "choose the CA with --ca", numbered)
}

// unlessOthers returns found, unless another reading of the word gives a certificate that is not among them.
func unlessOthers(word string, found, otherReadings []target) ([]target, error) {
	others := slices.DeleteFunc(otherReadings, func(other target) bool {
		return slices.ContainsFunc(found, func(t target) bool { return t.ca.id == other.ca.id && t.serial() == other.serial() })
	})
	if len(others) > 0 {
		return nil, ambiguous(word, "give the serial, starting with 0x, or the file, starting with ./", slices.Concat(found, others))
	}
	return found, nil
}

// findByName takes a name or a whole subject. Only if none is spelled exactly so does it disregard case, spaces around it,
// and the notation of a subject.
func findByName(all []records, word string) []target {
	var exact, folded []target
	parts := subjectParts(word)
	for _, r := range all {
		for _, cert := range r.issued {
			switch {
			case strings.TrimSpace(word) == "":
			case cert.Name == word || cert.Subject == word:
				exact = append(exact, target{r, cert, true})
			case strings.EqualFold(cert.Name, strings.TrimSpace(word)), parts != nil && slices.Equal(parts, subjectParts(cert.Subject)):
				folded = append(folded, target{r, cert, true})
			}
		}
	}
	if len(exact) == 0 {
		exact = folded
	}
	slices.SortFunc(exact, func(a, b target) int { return byName(a.Issued, b.Issued) })
	return exact
}

// subjectParts returns the sorted attributes of a subject as an index, OpenVPN, nginx or OpenSSL writes it,
// such as "/O=Example/CN=kim" or "subject=CN = kim, O = Example". It returns nil for anything else.
func subjectParts(subject string) (parts []string) {
	subject = strings.TrimSpace(strings.TrimPrefix(strings.ToLower(subject), "subject="))
	separator := ","
	if rest, ok := strings.CutPrefix(subject, "/"); ok {
		subject, separator = rest, "/"
	}
	for part := range strings.SplitSeq(subject, separator) {
		label, value, ok := strings.Cut(part, "=")
		if !ok {
			return nil
		}
		parts = append(parts, strings.TrimSpace(label)+"="+strings.TrimSpace(value))
	}
	slices.Sort(parts)
	return parts
}

// findIssued returns a target for each CA that is known to have used the serial.
func findIssued(all []records, serial *big.Int) (found []target) {
	for _, r := range all {
		if cert, known := r.issued[pki.Hex(serial)]; known {
			found = append(found, target{r, cert, true})
		}
	}
	return found
}

// findInFile returns nothing for a plain word that is not the name of a file.
func findInFile(all []records, path string) ([]target, error) {
	info, err := os.Stat(path)
	if err != nil && !strings.Contains(path, "/") || err == nil && info.IsDir() {
		return nil, nil
	}
	certs, err := pki.Load(path, pki.ReadCertificates)
	if err != nil {
		return nil, config.Errorf("%s", err)
	}
	cert := pki.Leaf(certs)
	if slices.ContainsFunc(certs, func(other *x509.Certificate) bool { return !other.IsCA && !pki.SelfSigned(other) && !other.Equal(cert) }) {
		return nil, config.Errorf("%s holds the certificates of several holders: expected one, or one chain", path)
	}
	r, err := issuerOf(all, cert)
	if err != nil {
		return nil, config.Errorf("%s: %s", path, err)
	}
	issued, known := r.issued[pki.Serial(cert)]
	if !known {
		issued = authority.Describe(cert)
	}
	return []target{{r, issued, true}}, nil
}

// issuerOf returns the records of the CA that has signed cert.
func issuerOf(all []records, cert *x509.Certificate) (records, error) {
	if pki.SelfSigned(cert) {
		return records{}, fmt.Errorf("%q is self-signed, so no CA can revoke it", pki.Subject(cert))
	}
	var reasons []string
	for _, r := range all {
		err := pki.CheckIssued(cert, r.ca.Issuer)
		if err == nil {
			return r, nil
		}
		reasons = append(reasons, fmt.Sprintf("%s (%s)", r.ca.name(), err))
	}
	return records{}, fmt.Errorf("%q was not issued by %s", pki.Subject(cert), strings.Join(reasons, ", nor by "))
}

// checkNotDecimal refuses a number that may have been copied from OpenVPN's log, which has serials in decimal.
// asHex are the certificates that it means in hexadecimal.
func checkNotDecimal(all []records, word string, asHex []target) error {
	digits := strings.TrimPrefix(strings.ToLower(strings.TrimSpace(word)), "serial=")
	decimal, ok := new(big.Int).SetString(digits, 10)
	if !ok || digits[0] == '0' || len(digits) == 1 {
		return nil
	}
	asDecimal := findIssued(all, decimal)
	suspect := len(asDecimal) > 0 || len(digits) > maxPlainDigits
	if len(asHex) > 0 {
		// Where a CA counts up from 01, "16" is two certificates. Only a CA that relies on its records insists on 0x.
		suspect = len(asDecimal) > 0 && asHex[0].ca.OnlyIssued
	}
	if !suspect {
		return nil
	}
	advice := fmt.Sprintf("if it is decimal, as in OpenVPN's log, give 0x%s; if it is hexadecimal, give 0x%s", pki.Hex(decimal), digits)
	return ambiguous(word, advice, slices.Concat(asDecimal, asHex))
}

// unknownSerial takes a word as the serial of a certificate that no CA is known to have issued.
func unknownSerial(all []records, word string, serial *big.Int) ([]target, error) {
	if looksLikeName(strings.TrimSpace(word)) {
		return nil, noSuchCertificate(all, word, fmt.Sprintf("\n  if it is a serial, give 0x%s", word))
	}
	if len(all) > 1 {
		return nil, noSuchCertificate(all, word, "\n  if it is a serial, choose its CA with --ca")
	}
	return []target{{records: all[0], Issued: authority.Issued{Serial: serial}}}, nil
}

// looksLikeName tells "abe" and "Dede" from serials without a digit, which OpenSSL writes in capitals and whole bytes.
// Two small letters are a byte as certloop writes it.
func looksLikeName(word string) bool {
	if strings.ContainsAny(word, "0123456789:=") {
		return false
	}
	asOpenSSLWrites := word == strings.ToUpper(word) && len(word)%2 == 0
	oneByte := word == strings.ToLower(word) && len(word) <= 2
	return !asOpenSSLWrites && !oneByte
}

func noSuchCertificate(all []records, word, hint string) error {
	if !slices.ContainsFunc(all, func(r records) bool { return len(r.issued) > 0 }) {
		hint += "\n  it knows no names yet: set index in [authority], or run authority import"
	}
	return config.Errorf("the authority knows no such certificate as %.140q: expected a name that authority certificates lists, "+
		"a certificate's file, or a serial in hexadecimal%s", word, hint)
}

// Command worker does the benchmarks' jobs that need a small process of their own.
//
//	worker measure PROGRAM ARG...   runs a program; prints its seconds, CPU seconds and peak resident bytes
//	worker bare ADDRESS FILE        answers every HTTP request with the file's bytes
//	worker index CRL ISSUER SERIAL  reads and verifies a CRL with certloop, and finds the serial in it
//	worker x509 CRL ISSUER SERIAL   does the same with crypto/x509
//
// The CRL and its issuer are in DER, and the serial is decimal.
package main

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/staple/crl"
)

func main() {
	err := errors.New("expected measure, bare, index or x509, with their arguments")
	switch args := os.Args[1:]; {
	case len(args) >= 2 && args[0] == "measure":
		err = measure(args[1], args[2:])
	case len(args) == 3 && args[0] == "bare":
		err = serveBare(args[1], args[2])
	case len(args) == 4 && args[0] == "index":
		err = search(args[1], args[2], args[3], listedInIndex)
	case len(args) == 4 && args[0] == "x509":
		err = search(args[1], args[2], args[3], listedInX509)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "worker:", err)
		os.Exit(1)
	}
}

// measure is not done by the benchmark itself, because Linux counts a parent's peak memory as its child's too.
func measure(program string, args []string) error {
	cmd := exec.Command(program, args...)
	cmd.Stdout, cmd.Stderr = os.Stderr, os.Stderr
	start := time.Now()
	if err := cmd.Run(); err != nil {
		return err
	}
	s := cmd.ProcessState
	fmt.Println(time.Since(start).Seconds(), (s.UserTime() + s.SystemTime()).Seconds(), float64(s.SysUsage().(*syscall.Rusage).Maxrss)*1024)
	return nil
}

func serveBare(address, file string) error {
	body, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	return http.ListenAndServe(address, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("Content-Type", "application/ocsp-response")
		_, _ = w.Write(body)
	}))
}

func search(listFile, issuerFile, decimal string, listed func([]byte, *x509.Certificate, *big.Int) (bool, error)) error {
	der, err := os.ReadFile(issuerFile)
	if err != nil {
		return err
	}
	issuer, err := x509.ParseCertificate(der)
	if err != nil {
		return err
	}
	serial, ok := new(big.Int).SetString(decimal, 10)
	if !ok {
		return fmt.Errorf("%q is not a number", decimal)
	}
	if der, err = bounded.ReadFile(listFile, crl.DefaultMaxBytes); err != nil {
		return err
	}
	if ok, err = listed(der, issuer, serial); err == nil && !ok {
		return errors.New("the serial is not listed")
	}
	return err
}

func listedInIndex(der []byte, issuer *x509.Certificate, serial *big.Int) (bool, error) {
	list, err := crl.Parse(der)
	if err != nil {
		return false, err
	}
	_, ok := list.Lookup(serial)
	return ok, list.CheckSignatureFrom(issuer)
}

func listedInX509(der []byte, issuer *x509.Certificate, serial *big.Int) (bool, error) {
	list, err := x509.ParseRevocationList(der)
	if err != nil {
		return false, err
	}
	ok := slices.ContainsFunc(list.RevokedCertificateEntries, func(e x509.RevocationListEntry) bool { return e.SerialNumber.Cmp(serial) == 0 })
	return ok, list.CheckSignatureFrom(issuer)
}

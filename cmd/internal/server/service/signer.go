package service

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"io"
	"math/big"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/internal/pki"
)

const (
	signTimeout = 10 * time.Second
	maxSigners  = 4 // processes at a time
)

// signer is a key that stays in a vault or an HSM. Its command reads the message on standard input,
// and writes the signature, in binary, on standard output.
type signer struct {
	command hook.Command
	cert    *x509.Certificate
	slots   *semaphore.Weighted
}

// newSigner returns the signer for cert's key.
func newSigner(c hook.Command, cert *x509.Certificate) *signer {
	return &signer{c, cert, semaphore.NewWeighted(maxSigners)}
}

// Public returns the certificate's key.
func (s *signer) Public() crypto.PublicKey { return s.cert.PublicKey }

// Sign is never called: crypto.SignMessage and crypto/x509 prefer SignMessage.
func (s *signer) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return nil, errors.New("a signing command needs the message, not its digest")
}

// SignMessage runs the command, and verifies what it wrote.
func (s *signer) SignMessage(_ io.Reader, message []byte, _ crypto.SignerOpts) ([]byte, error) {
	algorithm, err := pki.AlgorithmFor(s.cert.PublicKey)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeoutCause(context.Background(), signTimeout, fmt.Errorf("no signature after %s", signTimeout))
	defer cancel()
	if s.slots.Acquire(ctx, 1) != nil {
		return nil, context.Cause(ctx)
	}
	defer s.slots.Release(1)
	hash := "none"
	if algorithm.Hash != 0 {
		hash = strings.ToLower(strings.ReplaceAll(algorithm.Hash.String(), "-", ""))
	}
	signature, err := s.command.Pipe(ctx, message, "CERTLOOP_HASH="+hash)
	if err != nil {
		return nil, err
	}
	for _, candidate := range [][]byte{signature, s.fromPKCS11(signature)} {
		if pki.CheckSignature(s.cert, algorithm.DER, message, candidate) == nil {
			return candidate, nil
		}
	}
	return nil, fmt.Errorf("%s wrote %d bytes that are not a signature, with the hash %s, by the key of %q", s.command.Args[0], len(signature), hash, pki.Subject(s.cert))
}

// fromPKCS11 turns an ECDSA signature of two plain halves into DER.
func (s *signer) fromPKCS11(raw []byte) []byte {
	if _, ok := s.cert.PublicKey.(*ecdsa.PublicKey); !ok {
		return nil
	}
	der, _ := asn1.Marshal([]*big.Int{new(big.Int).SetBytes(raw[:len(raw)/2]), new(big.Int).SetBytes(raw[len(raw)/2:])})
	return der
}

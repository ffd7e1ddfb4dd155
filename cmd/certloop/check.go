package main

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/acme/deploy"
	"github.com/certloop/certloop/cmd/internal/cli"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/crl"
	"github.com/certloop/certloop/staple/revocation"
)

const (
	checkTimeout = 5 * time.Minute
	maxCRLFile   = 1 << 30

	exitRevoked   cli.Exit = 3
	exitUnsettled cli.Exit = 4
)

type checkFlags struct {
	issuers, crls []string
	at, signedAt  time.Time
	server        deploy.Endpoint
	timeout       time.Duration
	maxCRL, cache string
	asJSON        bool
}

// checkResult is what check prints.
type checkResult struct {
	revocation.Result
	Staple string `json:"staple,omitempty"` // of a server: none, valid, or what is wrong with it
}

func checkCommand() *cobra.Command {
	var f checkFlags
	cmd := &cobra.Command{
		Use:   "check CERT|HOST:PORT",
		Short: "Say whether a certificate is revoked",
		Long: "Say whether a certificate, or any above it, is revoked: by OCSP, and by CRL if that fails. It needs no configuration.\n" +
			"The first word is good, revoked, unknown or unavailable, and the exit status 0, 3, 4 or 4.",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, cancel := context.WithTimeout(cmd.Context(), checkTimeout)
			defer cancel()
			r, err := f.check(ctx, args[0])
			if err != nil {
				return err
			}
			return f.print(cmd.OutOrStdout(), r)
		},
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&f.issuers, "issuer", nil, "a `FILE` of issuers, up to a self-signed anchor (default: the system's roots)")
	flags.StringArrayVar(&f.crls, "crl", nil, "a `FILE` of CRLs to use, with no network")
	flags.TimeVar(&f.at, "at", time.Time{}, []string{time.RFC3339}, "judge as of this time, in `RFC3339`")
	flags.TimeVar(&f.signedAt, "signed-at", time.Time{}, []string{time.RFC3339}, "judge for a signature made at this time, in `RFC3339`")
	flags.StringVar(&f.server.StartTLS, "starttls", "", "speak smtp or imap to the server first")
	flags.StringVar(&f.server.ServerName, "servername", "", "the `NAME` to ask the server for (default: HOST)")
	flags.DurationVar(&f.timeout, "timeout", crl.DefaultTimeout, "for each responder and distribution point")
	flags.StringVar(&f.maxCRL, "max-crl-size", "64MiB", "the largest CRL to download")
	flags.StringVar(&f.cache, "cache", "", "a `DIR` to keep downloaded CRLs in")
	flags.BoolVar(&f.asJSON, "json", false, "print JSON")
	return cmd
}

func (f *checkFlags) check(ctx context.Context, subject string) (r checkResult, err error) {
	maxSize, err := config.Size(f.maxCRL)
	if err != nil || !slices.Contains([]string{"", "smtp", "imap"}, f.server.StartTLS) || f.timeout <= 0 {
		return r, config.Errorf("%s", cmp.Or(err, errors.New("expected --starttls smtp or imap, and a positive --timeout")))
	}
	q := revocation.Query{At: f.at, SignedAt: f.signedAt}
	if err := f.readFiles(&q); err != nil {
		return r, config.Errorf("%s", err)
	}
	var certs []*x509.Certificate
	_, notAFile := os.Stat(subject)
	if address, bad := config.HostPort(subject); notAFile != nil && bad == nil {
		f.server.Address = address
		presented, err := f.server.Probe(ctx, x509.UnknownPublicKeyAlgorithm)
		if err != nil {
			return unavailable(subject, err), nil
		}
		certs, q.Cert, q.Staple, r.Staple = presented.Chain, presented.Chain[0], presented.Staple, "none"
	} else if certs, err = pki.Load(subject, pki.ReadCertificates); err != nil {
		return r, config.Errorf("%s", err)
	} else {
		q.Cert = pki.Leaf(certs)
	}
	// A root that comes with the certificate vouches for nothing, if the caller has named any.
	if slices.ContainsFunc(q.Issuers, pki.SelfSigned) {
		certs = slices.DeleteFunc(slices.Clone(certs), pki.SelfSigned)
	}
	if q.Issuers = append(q.Issuers, certs...); len(f.issuers) == 0 {
		q.Issuers = append(q.Issuers, systemAnchor(q)...)
	}

	o := crl.Options{Timeout: f.timeout, MaxSize: maxSize, MaxBytes: max(crl.DefaultMaxBytes, 2*maxSize)}
	if f.cache != "" {
		o.Store = crl.FileStore{Dir: f.cache, MaxBytes: o.MaxBytes}
	}
	checker := revocation.Checker{CRLs: crl.New(o)}
	defer checker.CRLs.Close()
	checker.OCSP = staple.New(staple.Options{Timeout: f.timeout, CheckDelegate: revocation.DelegateCheck(checker.CRLs)})
	defer checker.OCSP.Close()
	if issuer := pki.FindIssuer(q.Cert, q.Issuers); q.Staple != nil && issuer != nil {
		r.Staple = judgeStaple(q, issuer)
	}
	if r.Result, err = checker.Check(ctx, q); err != nil {
		r.Result = unavailable(pki.Subject(q.Cert), err).Result
	}
	return r, nil
}

func unavailable(subject string, err error) checkResult {
	return checkResult{Result: revocation.Result{Answer: revocation.Answer{Status: revocation.Unavailable, Subject: subject, Why: text.Line(err.Error())}, Chain: []revocation.Answer{}}}
}

func (f *checkFlags) readFiles(q *revocation.Query) error {
	for _, path := range f.issuers {
		certs, err := pki.Load(path, pki.ReadCertificates)
		if err != nil {
			return fmt.Errorf("--issuer: %w", err)
		}
		q.Issuers = append(q.Issuers, certs...)
	}
	for _, path := range f.crls {
		data, err := bounded.ReadFile(path, maxCRLFile)
		if err != nil {
			return fmt.Errorf("--crl: %w", err)
		}
		lists, err := crl.ParseAll(data)
		if err != nil {
			return fmt.Errorf("--crl: %s: %w", path, err)
		}
		for _, l := range lists {
			q.Lists = append(q.Lists, crl.Source{List: l, Name: path})
		}
	}
	return nil
}

// systemAnchor returns the path to one of the system's roots, if there is one.
func systemAnchor(q revocation.Query) []*x509.Certificate {
	if _, err := pki.Chain(q.Cert, q.Issuers); err == nil {
		return nil
	}
	paths, _ := q.Cert.Verify(x509.VerifyOptions{
		Intermediates: pki.Pool(q.Issuers...), CurrentTime: q.Cert.NotBefore.Add(2 * time.Hour), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	})
	return slices.Concat(paths...)
}

func judgeStaple(q revocation.Query, issuer *x509.Certificate) string {
	expires, err := staple.Verify(q.Staple, q.Cert, issuer, time.Now())
	if err != nil {
		return "not valid: " + err.Error()
	}
	return "valid until " + text.Time(expires)
}

func (f *checkFlags) print(w io.Writer, r checkResult) error {
	if f.asJSON {
		if err := cli.PrintJSON(w, r); err != nil {
			return err
		}
	} else {
		fmt.Fprintln(w, describe(r.Answer))
		for _, a := range r.Chain {
			if a.Serial != r.Serial || a.Subject != r.Subject {
				fmt.Fprintf(w, "  %s\n", describe(a))
			}
		}
		if r.Staple != "" {
			fmt.Fprintf(w, "  staple: %s\n", r.Staple)
		}
	}
	switch r.Status {
	case revocation.Good:
		return nil
	case revocation.Revoked:
		return exitRevoked
	}
	return exitUnsettled
}

func describe(a revocation.Answer) string {
	line := fmt.Sprintf("%s %s: %s", a.Status, a.Subject, a.Why)
	if a.Serial != "" {
		line = fmt.Sprintf("%s %s, serial %s: %s", a.Status, a.Subject, a.Serial, a.Why)
	}
	if !a.Until.IsZero() {
		line += "; this holds until " + text.Time(a.Until)
	}
	return line
}

// crypto/tls would refuse to look at a server whose certificate has a negative serial.
//go:debug x509negativeserial=1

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
	"golang.org/x/sync/errgroup"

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
	checkTimeout    = 5 * time.Minute
	maxLeavesAtOnce = 8
	maxCRLFile      = 1 << 30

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

	Leaves []revocation.Result `json:"leaves,omitempty"` // of a file that has several, the worst first
}

func checkCommand() *cobra.Command {
	var f checkFlags
	cmd := &cobra.Command{
		Use:   "check CERT|HOST:PORT",
		Short: "Say whether a certificate is revoked",
		Long: "Say whether a certificate, or any above it, is revoked: by OCSP, and by CRL if that fails. It needs no configuration.\n" +
			"Every leaf in a file is judged, and the worst comes first.\n" +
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
	flags.StringArrayVar(&f.issuers, "issuer", nil, "a `FILE` of issuers, and of CRL signers; the system's roots count unless it has a root")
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

func (f *checkFlags) check(ctx context.Context, subject string) (checkResult, error) {
	maxSize, err := config.Size(f.maxCRL)
	if err != nil || !slices.Contains([]string{"", "smtp", "imap"}, f.server.StartTLS) || f.timeout <= 0 {
		return checkResult{}, config.Errorf("%s", cmp.Or(err, errors.New("expected --starttls smtp or imap, and a positive --timeout")))
	}
	q := revocation.Query{At: f.at, SignedAt: f.signedAt}
	if err := f.readFiles(&q); err != nil {
		return checkResult{}, config.Errorf("%s", err)
	}
	checker := f.newChecker(maxSize)
	defer checker.CRLs.Close()
	defer checker.OCSP.Close()

	_, notAFile := os.Stat(subject)
	if address, bad := config.HostPort(subject); notAFile != nil && bad == nil {
		f.server.Address = address
		return f.checkServer(ctx, checker, q, subject), nil
	}
	certs, err := pki.Load(subject, pki.ReadCertificates)
	if err != nil {
		return checkResult{}, config.Errorf("%s", err)
	}
	q.Issuers = allIssuers(q.Issuers, certs)
	return checkLeaves(ctx, checker, q, pki.Leaves(certs)), nil
}

func (f *checkFlags) newChecker(maxSize int64) revocation.Checker {
	o := crl.Options{Timeout: f.timeout, MaxSize: maxSize, MaxBytes: max(crl.DefaultMaxBytes, 2*maxSize)}
	if f.cache != "" {
		o.Store = crl.FileStore{Dir: f.cache, MaxBytes: o.MaxBytes}
	}
	crls := crl.New(o)
	return revocation.Checker{CRLs: crls, OCSP: staple.New(staple.Options{Timeout: f.timeout, CheckDelegate: revocation.DelegateCheck(crls)})}
}

func (f *checkFlags) checkServer(ctx context.Context, checker revocation.Checker, q revocation.Query, subject string) checkResult {
	presented, err := f.server.Probe(ctx, x509.UnknownPublicKeyAlgorithm)
	if err != nil {
		return checkResult{Result: unavailable(subject, err)}
	}
	q.Cert, q.Staple, q.Issuers = presented.Chain[0], presented.Staple, allIssuers(q.Issuers, presented.Chain)
	r := checkResult{Result: checkOne(ctx, checker, q), Staple: "none"}
	if q.Staple != nil {
		r.Staple = "not checked: its issuer is not known"
		if issuer := pki.FindIssuer(q.Cert, q.Issuers); issuer != nil {
			r.Staple = judgeStaple(q, issuer)
		}
	}
	return r
}

// checkLeaves judges each leaf of a file. The worst answer is the file's.
func checkLeaves(ctx context.Context, checker revocation.Checker, q revocation.Query, leaves []*x509.Certificate) checkResult {
	results := make([]revocation.Result, len(leaves))
	var group errgroup.Group
	group.SetLimit(maxLeavesAtOnce)
	for n, leaf := range leaves {
		group.Go(func() error {
			q := q
			q.Cert = leaf
			results[n] = checkOne(ctx, checker, q)
			return nil
		})
	}
	_ = group.Wait() // failures are among the results
	if len(results) == 1 {
		return checkResult{Result: results[0]}
	}
	worstFirst := []revocation.Status{revocation.Revoked, revocation.Unavailable, revocation.Unknown, revocation.Good}
	slices.SortStableFunc(results, func(a, b revocation.Result) int {
		if a.Status == revocation.Good && b.Status == revocation.Good {
			return a.Until.Compare(b.Until)
		}
		return slices.Index(worstFirst, a.Status) - slices.Index(worstFirst, b.Status)
	})
	return checkResult{Result: results[0], Leaves: results}
}

func checkOne(ctx context.Context, checker revocation.Checker, q revocation.Query) revocation.Result {
	r, err := checker.Check(ctx, q)
	if err != nil {
		return unavailable(pki.Subject(q.Cert), err)
	}
	return r
}

func unavailable(subject string, err error) revocation.Result {
	answer := revocation.Answer{Status: revocation.Unavailable, Subject: subject, Why: text.Line(err.Error())}
	return revocation.Result{Answer: answer, Chain: []revocation.Answer{}}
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
		printChain(w, r.Result)
		for _, leaf := range r.Leaves[min(1, len(r.Leaves)):] {
			printChain(w, leaf)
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

func printChain(w io.Writer, r revocation.Result) {
	fmt.Fprintln(w, describe(r.Answer))
	for _, a := range r.Chain {
		if a.Serial != r.Serial || a.Subject != r.Subject {
			fmt.Fprintf(w, "  %s\n", describe(a))
		}
	}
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

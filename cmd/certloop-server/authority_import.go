package main

import (
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/staple/authority"
)

// pendingImport is what the files hold for one CA. Nothing is stored until all have been read.
type pendingImport struct {
	authority.Index
	hasIndex bool // one of the files was an index.txt
}

func (a *app) authorityImportCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "import FILE...",
		Short: "Take over an OpenSSL or easy-rsa index.txt, or certificates that the CA has issued",
		Long: "Take over an OpenSSL or easy-rsa index.txt, or certificates that the CA has issued.\n" +
			"The files are read this once. To follow an index.txt as it changes, set index in [authority].",
		Args: cobra.MinimumNArgs(1),
		RunE: a.withStore(withRecords(func(s session, all []records) error {
			imports := map[string]*pendingImport{}
			for _, r := range all {
				imports[r.ca.id] = new(pendingImport)
			}
			for _, path := range s.args {
				if err := readImport(all, path, imports); err != nil {
					return fmt.Errorf("nothing was imported: %w", err)
				}
			}
			for _, r := range all {
				if err := importInto(r, imports[r.ca.id]); err != nil {
					return err
				}
			}
			return nil
		})),
	}
}

// readImport adds what a file holds to imports, whose keys are the CAs' ids.
func readImport(all []records, path string, imports map[string]*pendingImport) error {
	certs, err := pki.Load(path, pki.ReadCertificates)
	if err == nil {
		return addCertificates(all, path, certs, imports)
	}
	_, tooLarge := errors.AsType[*bounded.TooLargeError](err)
	if !errors.Is(err, pki.ErrNoCertificate) && !tooLarge {
		return err
	}
	index, err := authority.LoadIndex(path)
	if err != nil {
		return err
	}
	var cas []ca
	for _, r := range all {
		cas = append(cas, r.ca)
	}
	c, err := onlyCA(cas) // an index does not name its CA
	if err != nil {
		return err
	}
	into := imports[c.id]
	into.hasIndex = true
	into.Issued = append(into.Issued, index.Issued...)
	into.Revoked = append(into.Revoked, index.Revoked...)
	return nil
}

// addCertificates passes over the issuers that a chain brings along, unless one of our CAs has signed them.
func addCertificates(all []records, path string, certs []*x509.Certificate, imports map[string]*pendingImport) error {
	for _, cert := range certs {
		r, err := issuerOf(all, cert)
		if err == nil {
			imports[r.ca.id].Issued = append(imports[r.ca.id].Issued, authority.Describe(cert))
			continue
		}
		isChain := cert != pki.Leaf(certs) && (cert.IsCA || pki.SelfSigned(cert))
		isOurCA := slices.ContainsFunc(all, func(r records) bool { return r.ca.id == authority.IssuerID(cert) })
		if !isChain && !isOurCA {
			return fmt.Errorf("%s: %w", path, err)
		}
	}
	return nil
}

func importInto(before records, pending *pendingImport) error {
	c, out := before.ca, before.ca.OutOrStdout()
	added, err := pending.Import(c.Context(), c.inventory, c.id)
	c.audit("imported revocations", slog.String("ca", c.name()), slog.Int("revocations", added), slog.Int("certificates", len(pending.Issued)))
	if err != nil {
		return err
	}
	if pending.hasIndex {
		fmt.Fprintf(out, "%d imported, %d already here\n", added, len(pending.Revoked)-added)
	}
	after, err := c.readRecords()
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "  %s: certificates known: %d (%d new), revocations: %d\n",
		c.name(), len(after.issued), len(after.issued)-len(before.issued), len(after.revoked))
	return nil
}

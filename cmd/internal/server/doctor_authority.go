package server

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/cmd/internal/checkup"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/web"
	"github.com/certloop/certloop/staple"
	"github.com/certloop/certloop/staple/authority"
	"github.com/certloop/certloop/state/db"
)

const (
	authorityTimeout = time.Minute
	maxDoctorCRL     = 256 << 20
	authorityFix     = "start certloop-server run with this configuration, and see its log"
)

// caProbe asks the running authority about one CA, as a client would.
type caProbe struct {
	ca     authority.Options
	client *web.Client
	url    string
}

// checkAuthority holds the running authority's answers against the database and each index.
func (e *examination) checkAuthority(ctx context.Context) {
	store, err := db.Open(ctx, e.Database)
	if err != nil {
		e.report.Add(checkup.Finding{Check: "revocations", Expected: "a database that opens", Fix: "check the setting database"}, err)
		return
	}
	defer store.Close()
	client := web.NewClient(nil, authorityTimeout, maxDoctorCRL)
	defer client.Close()
	for _, ca := range e.Authority.CAs() {
		p := caProbe{ca, client, "http://" + web.Dialable(e.Authority.Listen)}
		known, err := readKnown(ctx, ca, store.Revocations())
		if !e.report.Add(checkup.Finding{
			Check: "records of " + CAName(ca), OK: true, Expected: "what this CA has issued and revoked",
			Found: fmt.Sprintf("%d certificates, %d revocations", len(known.issued), len(known.revoked)),
			Fix:   "check the settings index and issuer",
		}, err) {
			continue
		}
		found, err := p.checkOCSP(ctx, known)
		e.report.Add(checkup.Finding{Check: "OCSP of " + CAName(ca), OK: true, Expected: "signed answers that fit the records", Found: found, Fix: authorityFix}, err)
		if ca.Key != nil {
			found, err := p.checkCRL(ctx, known)
			e.report.Add(checkup.Finding{Check: "CRL of " + CAName(ca), OK: true, Expected: "a current CRL with every revocation", Found: found, Fix: authorityFix}, err)
		}
	}
}

// knownSerials are keyed by pki.Hex.
type knownSerials struct{ issued, revoked map[string]*big.Int }

// readKnown reads the index itself, and does not copy it: the running authority must have done that.
func readKnown(ctx context.Context, ca authority.Options, store authority.Inventory) (known knownSerials, err error) {
	index := new(authority.Index)
	if ca.Index != "" {
		if index, err = authority.LoadIndex(ca.Index); err != nil {
			return known, err
		}
		if err := checkIndexOwner(ca, index); err != nil {
			return known, err
		}
	}
	issued, err := store.ListIssued(ctx, authority.IssuerID(ca.Issuer))
	if err != nil {
		return known, err
	}
	revoked, _, err := store.List(ctx, authority.IssuerID(ca.Issuer))
	known = knownSerials{map[string]*big.Int{}, map[string]*big.Int{}}
	for _, cert := range slices.Concat(issued, index.Issued) {
		known.issued[pki.Hex(cert.Serial)] = cert.Serial
	}
	for _, r := range slices.Concat(revoked, index.Revoked) {
		known.revoked[pki.Hex(r.Serial)] = r.Serial
	}
	return known, err
}

// checkIndexOwner fails if the index is another CA's. The file does not name its CA, but easy-rsa and OpenSSL keep
// a copy of each certificate beside it. One from our issuer is enough, since a CA may have changed its key.
func checkIndexOwner(ca authority.Options, index *authority.Index) (mismatch error) {
	for _, entry := range index.Issued {
		for _, folder := range []string{"certs_by_serial", "newcerts"} {
			path := filepath.Join(filepath.Dir(ca.Index), folder, strings.ToUpper(pki.Hex(entry.Serial))+".pem")
			certs, err := pki.Load(path, pki.ReadCertificates)
			if err != nil {
				continue
			}
			if pki.CheckIssued(certs[0], ca.Issuer) == nil {
				return nil
			}
			mismatch = fmt.Errorf("%s seems to be another CA's: the issuer has not signed %s", ca.Index, path)
		}
	}
	return mismatch
}

// checkOCSP asks about one serial of each kind that there is.
func (p caProbe) checkOCSP(ctx context.Context, known knownSerials) (found string, err error) {
	type question struct {
		about  string
		serial *big.Int
		want   string
	}
	random := make([]byte, 16)
	rand.Read(random)
	questions := []question{{"an unlisted serial", new(big.Int).SetBytes(random), "good"}}
	if p.ca.OnlyIssued {
		questions[0].want = "unknown"
	}
	for key, serial := range known.issued {
		if known.revoked[key] == nil {
			questions = append(questions, question{"a valid certificate", serial, "good"})
			break
		}
	}
	for _, serial := range known.revoked {
		questions = append(questions, question{"a revoked one", serial, "revoked"})
		break
	}
	var answers []string
	for _, q := range questions {
		status, err := p.ask(ctx, q.serial)
		if err != nil {
			return "", err
		}
		if status != q.want {
			return "", fmt.Errorf("%s (%s) is %s, not %s", q.about, pki.Hex(q.serial), status, q.want)
		}
		answers = append(answers, q.about+" is "+status)
	}
	return checkup.List(answers), nil
}

func (p caProbe) ask(ctx context.Context, serial *big.Int) (status string, err error) {
	leaf := &x509.Certificate{SerialNumber: serial}
	body, err := ocsp.CreateRequest(leaf, p.ca.Issuer, nil)
	if err != nil {
		return "", err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, p.url, bytes.NewReader(body))
	if err != nil {
		return "", err
	}
	reply, err := p.client.Do(ctx, req)
	if err != nil {
		return "", err
	}
	_, err = staple.Verify(reply.Body, leaf, p.ca.Issuer, time.Now())
	if errors.Is(err, staple.ErrUnknown) {
		return "unknown", nil
	}
	if err != nil {
		return "", err
	}
	return verifiedStatus(reply.Body)
}

// verifiedStatus reads a response that staple.Verify has passed, and so says either good or revoked.
func verifiedStatus(der []byte) (string, error) {
	response, err := ocsp.ParseResponse(der, nil)
	if err != nil {
		return "", err
	}
	if response.Status == ocsp.Good {
		return "good", nil
	}
	return "revoked", nil
}

func (p caProbe) checkCRL(ctx context.Context, known knownSerials) (found string, err error) {
	url := strings.TrimSuffix(p.url+"/crl/"+p.ca.Name, "/")
	reply, err := p.client.Get(ctx, url, nil)
	if err != nil {
		return "", err
	}
	if !reply.OK() {
		return "", fmt.Errorf("%s: HTTP %d", url, reply.Status)
	}
	list, err := x509.ParseRevocationList(reply.Body)
	if err == nil {
		err = list.CheckSignatureFrom(p.ca.Issuer)
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", url, err)
	}
	if time.Now().After(list.NextUpdate) || time.Now().Before(list.ThisUpdate) {
		return "", fmt.Errorf("%s is not valid now", url)
	}
	listed := map[string]bool{}
	for _, entry := range list.RevokedCertificateEntries {
		listed[pki.Hex(entry.SerialNumber)] = true
	}
	for serial := range known.revoked {
		if !listed[serial] {
			return "", fmt.Errorf("%s lacks the revoked serial %s", url, serial)
		}
	}
	return fmt.Sprintf("%s lists %d", url, len(listed)), nil
}

package ca

import (
	"context"
	"crypto/x509"
	"encoding/asn1"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/go-acme/lego/v4/acme"
	"github.com/go-acme/lego/v4/acme/api"

	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/web"
)

const maxChain = 10

// Chain downloads a certificate chain, leaf first, and returns the URLs of its alternatives.
func (c *Client) Chain(ctx context.Context, s Signer, url string) (chain []*x509.Certificate, alternates []string, err error) {
	reply, err := c.postAsGet(ctx, s, url, nil)
	if err != nil {
		return nil, nil, err
	}
	if chain, err = pki.ParseCertificates(reply.Body); err != nil {
		return nil, nil, fmt.Errorf("expected a certificate chain, got %s: %w", web.Describe(reply.Body), err)
	}
	if len(chain) > maxChain {
		return nil, nil, fmt.Errorf("the chain has %d certificates, and the limit is %d", len(chain), maxChain)
	}
	return chain, links(reply, url, "alternate"), nil
}

// postAsGet uses the certificate download, which is lego's only signed fetch of an arbitrary URL.
func (c *Client) postAsGet(ctx context.Context, s Signer, url string, check func(*web.Reply) error) (*web.Reply, error) {
	return c.send(ctx, request{signer: s, check: check, do: func(core *api.Core) error {
		_, _, err := core.Certificates.Get(url, true)
		return err
	}})
}

// Revoke revokes leaf. The signer is an account, or the certificate's own key without a URL.
func (c *Client) Revoke(ctx context.Context, s Signer, leaf *x509.Certificate, reason int) error {
	msg := acme.RevokeCertMessage{Certificate: base64.RawURLEncoding.EncodeToString(leaf.Raw)}
	if reason != 0 {
		msg.Reason = new(uint(reason))
	}
	_, err := c.send(ctx, request{signer: s, check: notHTML, do: func(core *api.Core) error { return core.Certificates.Revoke(msg) }})
	if Is(err, "alreadyRevoked") {
		return nil
	}
	return err
}

// notHTML keeps a maintenance page with status 200 from passing as a revocation.
func notHTML(r *web.Reply) error {
	if len(strings.TrimSpace(string(r.Body))) == 0 {
		return nil
	}
	return r.CheckObject()
}

// Window is the CA's suggestion of when to renew (RFC 9773).
type Window struct {
	Start, End  time.Time
	Explanation string
	RetryAfter  time.Duration
}

// RenewalWindow asks when to renew leaf.
func (c *Client) RenewalWindow(ctx context.Context, leaf *x509.Certificate) (*Window, error) {
	reply, err := c.call(ctx, Signer{}, func(core *api.Core) error {
		resp, err := core.Certificates.GetRenewalInfo(CertID(leaf))
		if err != nil {
			return err
		}
		return resp.Body.Close()
	})
	if err != nil {
		return nil, err
	}
	var info acme.RenewalInfoResponse
	err = json.Unmarshal(reply.Body, &info)
	if w := info.SuggestedWindow; err == nil && !w.Start.IsZero() && w.End.After(w.Start) {
		return &Window{w.Start, w.End, info.ExplanationURL, reply.RetryAfter()}, nil
	}
	return nil, errors.New("the reply holds no valid window")
}

// CertID names leaf as RFC 9773, section 4.1, does. It is empty if leaf has no authority key id.
func CertID(leaf *x509.Certificate) string {
	// The id holds the serial's DER content, which keeps a leading zero byte.
	var serial asn1.RawValue
	der, err := asn1.Marshal(leaf.SerialNumber)
	if err == nil {
		_, err = asn1.Unmarshal(der, &serial)
	}
	if err != nil || len(leaf.AuthorityKeyId) == 0 {
		return ""
	}
	return base64.RawURLEncoding.EncodeToString(leaf.AuthorityKeyId) + "." + base64.RawURLEncoding.EncodeToString(serial.Bytes)
}

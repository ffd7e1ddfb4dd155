// Package dnschallenge publishes dns-01 tokens.
package dnschallenge

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/web"
)

const (
	// The service gives up on a long poll after 25 seconds.
	serviceTimeout = 35 * time.Second
	maxReply       = 64 << 10
	maxDeletes     = 16 // at a time
)

// Record is a TXT record. Name is lower case ASCII, without a final dot.
type Record struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// Service is a client of certloop's token service. Every call is safe to repeat.
// If the service's name has several addresses, a call that fails at one is made at the others.
type Service struct {
	url string
	web *nodes
}

// NewService returns a client for the service at baseURL, which must be https unless it is on loopback.
// nil roots means the system's.
func NewService(baseURL string, roots *x509.CertPool) (*Service, error) {
	if err := web.CheckURL(baseURL, true); err != nil {
		return nil, fmt.Errorf("token service: %w", err)
	}
	return &Service{strings.TrimRight(baseURL, "/"), newNodes(roots)}, nil
}

// Close drops idle connections.
func (s *Service) Close() { s.web.Close() }

// NewSecret draws an installation's secret. Save it before enrolling with it.
func NewSecret() string {
	secret := make([]byte, 32)
	rand.Read(secret)
	return base64.RawURLEncoding.EncodeToString(secret)
}

// Installation is a device as the service knows it. It may publish at or below Name.
type Installation struct {
	ID   string `json:"id"`
	Name string `json:"name"`
}

// request holds the fields of all the service's request bodies.
type request struct {
	Secret    string       `json:"secret,omitempty"`
	Records   []Record     `json:"records,omitempty"`
	Addresses []netip.Addr `json:"addresses,omitzero"`
	Purpose
	*Report
}

// Enrol registers secret with an enrolment code.
func (s *Service) Enrol(ctx context.Context, code, secret string) (Installation, error) {
	var i Installation
	reply, err := s.call(ctx, http.MethodPost, "/v1/installations", code, &request{Secret: secret}, http.StatusCreated)
	if err != nil {
		return i, err
	}
	err = json.Unmarshal(reply.Body, &i)
	if name, bad := dnsname.Host(i.Name); err != nil || bad != nil || name != i.Name || !strings.HasPrefix(name, i.ID+".") {
		return Installation{}, s.failed(errors.New("the reply does not name an installation"))
	}
	return i, nil
}

// Health fails unless the service could publish a token now.
func (s *Service) Health(ctx context.Context) error {
	_, err := s.call(ctx, http.MethodGet, "/healthz", "", nil, http.StatusOK)
	return err
}

// Rotate replaces the secret with next, which must have been saved first.
func (s *Service) Rotate(ctx context.Context, secret, next string) error {
	_, err := s.call(ctx, http.MethodPut, "/v1/secret", secret, &request{Secret: next}, http.StatusNoContent)
	if p, ok := errors.AsType[*web.Problem](err); ok && p.Status == http.StatusUnauthorized {
		// An earlier try may have got through.
		_, err = s.call(ctx, http.MethodPut, "/v1/secret", next, &request{Secret: next}, http.StatusNoContent)
	}
	return err
}

// SetAddresses replaces the A and AAAA records of the installation's name. Without any, the zone's defaults apply.
func (s *Service) SetAddresses(ctx context.Context, secret string, addresses []netip.Addr) error {
	_, err := s.call(ctx, http.MethodPut, "/v1/addresses", secret, &request{Addresses: append([]netip.Addr{}, addresses...)}, http.StatusNoContent)
	return err
}

// Publish returns once the name servers answer with all the records.
func (s *Service) Publish(ctx context.Context, secret string, records []Record) error {
	return s.PublishFor(ctx, secret, records, Purpose{})
}

// Purpose says what tokens are for, which matters to a service that keeps a budget of first issuances.
type Purpose struct {
	Probe   bool `json:"probe,omitempty"`   // they are a rehearsal's
	Renewal bool `json:"renewal,omitempty"` // the certificate follows one with the same names
}

// PublishFor is Publish with a purpose.
func (s *Service) PublishFor(ctx context.Context, secret string, records []Record, purpose Purpose) error {
	_, err := s.call(ctx, http.MethodPost, "/v1/challenges", secret, &request{Records: records, Purpose: purpose}, http.StatusOK)
	return err
}

// Delete removes the records' values.
func (s *Service) Delete(ctx context.Context, secret string, records []Record) error {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(maxDeletes)
	for _, r := range records {
		g.Go(func() error {
			_, err := s.call(ctx, http.MethodDelete, "/v1/challenges/"+url.PathEscape(r.Value), secret, nil, http.StatusNoContent)
			return err
		})
	}
	return g.Wait()
}

func (s *Service) call(ctx context.Context, method, path, bearer string, body *request, want int) (*web.Reply, error) {
	var encoded []byte
	if body != nil {
		var err error
		if encoded, err = json.Marshal(body); err != nil {
			return nil, err
		}
	}
	req, err := http.NewRequestWithContext(ctx, method, s.url+path, bytes.NewReader(encoded))
	if err != nil {
		return nil, s.failed(err)
	}
	if bearer != "" {
		req.Header.Set("Authorization", "Bearer "+bearer)
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header["Idempotency-Key"] = nil // lets net/http repeat it on a connection that the server had closed
	reply, err := s.web.Do(ctx, req)
	switch {
	case err != nil:
	case !reply.OK():
		p := reply.Problem()
		if bearer != "" {
			p.Detail = strings.ReplaceAll(p.Detail, bearer, "[secret]")
		}
		err = p
	case want != http.StatusNoContent && reply.CheckObject() != nil:
		// A portal's or a proxy's 200 is no proof that a token is live.
		err = reply.CheckObject()
	case reply.Status != want:
		err = fmt.Errorf("expected HTTP %d, got %d", want, reply.Status)
	}
	if err != nil {
		return nil, s.failed(err)
	}
	return reply, nil
}

func (s *Service) failed(err error) error { return fmt.Errorf("token service %s: %w", s.url, err) }

package dnschallenge

import (
	"context"
	"net/http"
	"time"
)

// Report is what a device tells the service of itself.
type Report struct {
	Version      string              `json:"version"`
	Certificates []CertificateReport `json:"certificates"`    // the service takes up to 100
	Error        string              `json:"error,omitempty"` // a fault that is no certificate's, such as a CRL bundle's
}

// CertificateReport is one of a device's certificates. Its words are those of certloop status --json,
// but State is "staging" for a valid certificate from a CA's test service.
type CertificateReport struct {
	Name      string    `json:"name"`
	Domains   []string  `json:"domains,omitempty"`
	OK        bool      `json:"ok"`
	State     string    `json:"state"`
	NotBefore time.Time `json:"not_before,omitzero"`
	NotAfter  time.Time `json:"not_after,omitzero"`
	Issuer    string    `json:"issuer,omitempty"`
	Served    string    `json:"served"`
	Rehearsal string    `json:"rehearsal"`
	Error     string    `json:"error,omitempty"`
}

// Report replaces what the service knows of the device's certificates. A service that takes no reports answers 404.
func (s *Service) Report(ctx context.Context, secret string, r Report) error {
	_, err := s.call(ctx, http.MethodPut, "/v1/report", secret, &request{Report: &r}, http.StatusNoContent)
	return err
}

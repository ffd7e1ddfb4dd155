package web

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/http"
)

// AlsoTrust makes the client accept HTTPS servers under any of these roots, besides its own. A nil pool is passed over.
func (c *Client) AlsoTrust(pools []*x509.CertPool) *Client {
	own, ok := c.HTTP.Transport.(*http.Transport)
	if !ok {
		return c
	}
	var transports byRoots
	for _, pool := range pools {
		if pool != nil {
			transport := own.Clone()
			transport.TLSClientConfig.RootCAs = pool
			transports = append(transports, transport)
		}
	}
	if len(transports) > 0 {
		transports = append(transports, own)
		c.HTTP.Transport = transports
	}
	return c
}

// byRoots has one transport for each pool of roots, because pools cannot be merged.
type byRoots []*http.Transport

// RoundTrip uses the first transport that knows the server's CA. The others fail before they send anything.
func (transports byRoots) RoundTrip(req *http.Request) (resp *http.Response, err error) {
	for n, transport := range transports {
		if n > 0 && req.GetBody != nil {
			req = req.Clone(req.Context())
			if req.Body, err = req.GetBody(); err != nil {
				return nil, err
			}
		}
		resp, err = transport.RoundTrip(req)
		if !unknownCA(err) {
			break
		}
	}
	return resp, err
}

func unknownCA(err error) bool {
	refused, ok := errors.AsType[*tls.CertificateVerificationError](err)
	return ok && errors.As(refused.Err, new(x509.UnknownAuthorityError))
}

// CloseIdleConnections is what http.Client looks for in a transport.
func (transports byRoots) CloseIdleConnections() {
	for _, transport := range transports {
		transport.CloseIdleConnections()
	}
}

package restapi

import (
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"strings"

	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/state/db"
)

// httpreqToken reads a request from lego's httpreq provider, in either of its modes.
func (a *api) httpreqToken(r request) (i db.Installation, token db.Token, err error) {
	login, password, ok := r.BasicAuth()
	if !ok {
		return i, token, unauthorized("expected Basic authentication, with an installation's id and secret")
	}
	if i, err = a.byLogin(r, login, password); err != nil {
		return i, token, err
	}
	var body struct{ FQDN, Value, Domain, KeyAuth string }
	if err := readJSON(r, &body); err != nil {
		return i, token, err
	}
	if body.FQDN == "" {
		domain, err := dnsname.Host(strings.TrimPrefix(body.Domain, "*."))
		if err != nil || body.KeyAuth == "" {
			return i, token, refuse(http.StatusBadRequest, `expected "fqdn" and "value", or "domain" and "keyAuth"`)
		}
		// RAW mode gives the domain before any CNAME, and one outside the zone has a CNAME to the installation.
		if body.FQDN = a.nameOf(i); dnsname.Within(domain, a.Zone) {
			body.FQDN = "_acme-challenge." + domain
		}
		sum := sha256.Sum256([]byte(body.KeyAuth))
		body.Value = base64.RawURLEncoding.EncodeToString(sum[:])
	}
	token, err = a.token(i, body.FQDN, body.Value)
	return i, token, err
}

func (a *api) present(r request) (reply, error) {
	i, token, err := a.httpreqToken(r)
	if err != nil {
		return reply{}, err
	}
	return a.store(r, i, []db.Token{token}, db.Purpose{OneAtATime: true})
}

func (a *api) cleanup(r request) (reply, error) {
	i, token, err := a.httpreqToken(r)
	if err != nil {
		return reply{}, err
	}
	return a.remove(r, i, token.Value)
}

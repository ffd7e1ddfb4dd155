package service

import (
	"fmt"
	"net/url"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/server"
	"github.com/certloop/certloop/internal/conns"
	"github.com/certloop/certloop/internal/web"
)

const defaultDNSConnections = 128

// readClients reads how the API tells its clients apart, and what each may hold open.
func readClients(t *config.Table, a *server.API) {
	a.TrustedProxies = config.List(t, "trusted_proxies", config.Network)
	a.AddressHeader = config.Value(t, "address_header", addressHeader)
	if t.Has("address_header") {
		t.Require("trusted_proxies", "the networks of the proxies that set address_header")
	}
	a.CORSOrigins = config.List(t, "cors_origins", corsOrigin)
	if !t.Has("cors_origins") {
		a.CORSOrigins = []string{"*"}
	}
	a.ConnectionLimit = connectionLimit(t, web.DefaultAddressConnections)
	a.ConnectionLimit.Proxies = a.TrustedProxies
	a.ProxiedRequestLimit = a.ConnectionLimit.Connections
}

// connectionLimit spares loopback by default, but a limit that the operator has chosen holds for all.
func connectionLimit(t *config.Table, fallback int) conns.AddressLimit {
	return conns.AddressLimit{
		Connections: t.Int("address_connection_limit", fallback, 0, 1e6),
		Loopback:    t.Has("address_connection_limit"),
	}
}

func addressHeader(s string) (string, error) {
	s = strings.TrimSpace(s)
	if !httpguts.ValidHeaderFieldName(s) || strings.EqualFold(s, "Forwarded") {
		return "", fmt.Errorf(`%q: expected the name of a header that holds plain addresses, such as "X-Real-IP"`, s)
	}
	return s, nil
}

// corsOrigin returns an origin as browsers send it: without a final slash or the scheme's own port.
func corsOrigin(s string) (string, error) {
	origin := strings.TrimSuffix(strings.ToLower(strings.TrimSpace(s)), "/")
	spelledOut := strings.Replace(origin, "*", "0", 1)
	if strings.HasPrefix(origin, "*") && !strings.Contains(origin, "://") {
		spelledOut = "https://" + spelledOut
	}
	u, err := url.Parse(strings.Replace(spelledOut, "0://", "https://", 1))
	if err != nil || u.Host == "" || u.Path+u.RawQuery+u.Fragment != "" || u.User != nil || strings.Count(origin, "*") > 1 {
		return "", fmt.Errorf(`%q: expected "*", or an origin such as "https://panel.example.net" or "https://*.example.net"`, s)
	}
	switch u.Scheme {
	case "https":
		return strings.TrimSuffix(origin, ":443"), nil
	case "http":
		return strings.TrimSuffix(origin, ":80"), nil
	}
	return origin, nil
}

package web

import (
	"errors"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
)

// CheckURL accepts an https URL and, if plainLoopback is set, an http one that stays on this machine.
// Its errors do not quote the URL, which may hold a password.
func CheckURL(raw string, plainLoopback bool) error {
	u, err := url.Parse(raw)
	switch {
	case err != nil || u.Hostname() == "" || strings.ContainsAny(raw, " \t"):
		return errors.New("expected a URL such as https://host/path")
	case u.User != nil:
		return errors.New("expected a URL without a user name or password")
	case u.Fragment != "":
		return errors.New("expected a URL without a #fragment")
	}
	if port, err := strconv.ParseUint(u.Port(), 10, 16); u.Port() != "" && (err != nil || port == 0) {
		return errors.New("expected a URL with a port from 1 to 65535")
	}
	switch {
	case u.Scheme == "https":
		return nil
	case u.Scheme != "http" || !plainLoopback:
		return errors.New("expected an https:// URL")
	}
	if ip, err := netip.ParseAddr(u.Hostname()); strings.EqualFold(u.Hostname(), "localhost") || err == nil && ip.IsLoopback() {
		return nil
	}
	return errors.New("expected an https:// URL: http:// is only for loopback addresses")
}

package web

import (
	"errors"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/certloop/certloop/internal/text"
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
	if IsLoopback(u.Host) {
		return nil
	}
	return errors.New("expected an https:// URL: http:// is only for loopback addresses")
}

// IsLoopback reports whether a host, with or without a port, is localhost or a loopback address.
func IsLoopback(hostPort string) bool {
	host := (&url.URL{Host: hostPort}).Hostname()
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}

// IsHTTP reports whether raw is an http or https URL that is fit to fetch and to print.
func IsHTTP(raw string) bool {
	u, err := url.Parse(raw)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != "" && u.User == nil && raw == text.Line(raw)
}

// HTTPOnly returns up to most of the URLs that IsHTTP accepts, each once.
func HTTPOnly(urls []string, most int) (usable []string) {
	for _, u := range urls {
		if len(usable) < most && IsHTTP(u) && !slices.Contains(usable, u) {
			usable = append(usable, u)
		}
	}
	return usable
}

// Dialable turns a listen address into one to connect to.
func Dialable(listen string) string {
	host, port, _ := net.SplitHostPort(listen)
	if ip, err := netip.ParseAddr(host); host == "" || err == nil && ip == netip.IPv4Unspecified() {
		host = "127.0.0.1"
	} else if ip == netip.IPv6Unspecified() {
		host = "::1"
	}
	return net.JoinHostPort(host, port)
}

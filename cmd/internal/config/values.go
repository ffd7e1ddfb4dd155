package config

import (
	"cmp"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/mail"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/certloop/certloop/acme/hook"
	"github.com/certloop/certloop/internal/dnsclient"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/ipnet"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/web"
)

const (
	day = 24 * time.Hour
)

// Text accepts any string that is not blank, and trims it.
func Text(s string) (string, error) {
	if s = strings.TrimSpace(s); s == "" || strings.ContainsFunc(s, unicode.IsControl) {
		return "", errors.New("expected one line of text that is not empty")
	}
	return s, nil
}

// OneOf accepts the given words, in any case.
func OneOf(words ...string) func(string) (string, error) {
	return func(s string) (string, error) {
		for _, w := range words {
			if strings.EqualFold(w, strings.TrimSpace(s)) {
				return w, nil
			}
		}
		return "", fmt.Errorf("%q: expected one of %s", s, strings.Join(words, ", "))
	}
}

// URL accepts an https URL and, if plainLoopback is set, an http one on loopback.
func URL(plainLoopback bool) func(string) (string, error) {
	return func(s string) (string, error) {
		s = strings.TrimSpace(s)
		return s, web.CheckURL(s, plainLoopback)
	}
}

// Host accepts a host name, and normalizes it.
func Host(s string) (string, error) {
	name, err := dnsname.Host(s)
	if err != nil {
		return "", fmt.Errorf("%q: expected a domain name, but %w", s, err)
	}
	return name, nil
}

// Email accepts a bare e-mail address.
func Email(s string) (string, error) {
	s = strings.TrimSpace(s)
	if a, err := mail.ParseAddress(s); err != nil || a.Address != s {
		return "", fmt.Errorf("%q: expected one e-mail address, such as ops@example.org", s)
	}
	return s, nil
}

// Base64 accepts a key in either alphabet, with or without padding: CAs hand out all four.
func Base64(s string) ([]byte, error) {
	key, err := base64.RawURLEncoding.DecodeString(strings.NewReplacer("+", "-", "/", "_").Replace(strings.TrimRight(s, "=")))
	if err != nil || len(key) == 0 {
		return nil, errors.New("expected a key in base64")
	}
	return key, nil
}

// DNSServer accepts the address of a DNS server, whose port is 53 unless it is given.
func DNSServer(s string) (string, error) {
	if address, err := HostPort(net.JoinHostPort(strings.TrimSpace(s), "53")); err == nil && strings.TrimSpace(s) != "" {
		return address, nil
	}
	return HostPort(s)
}

// TSIG reads the keys tsig_name, tsig_algorithm and tsig_secret.
func (t *Table) TSIG() dnsclient.TSIG {
	t.Require("tsig_name", `tsig_name = "certloop"`)
	t.RequireSecret("tsig_secret", "the key in base64")
	return dnsclient.TSIG{
		Name: Value(t, "tsig_name", func(s string) (string, error) {
			name, err := dnsname.Owner(strings.TrimSpace(s))
			if err != nil {
				return "", fmt.Errorf("%q: expected a key's name, but %w", s, err)
			}
			return name, nil
		}),
		Algorithm: Value(t, "tsig_algorithm", TSIGAlgorithm),
		Secret:    Secret(t, "tsig_secret", Base64),
	}
}

// TSIGAlgorithm accepts the name of an algorithm for signing updates.
func TSIGAlgorithm(s string) (string, error) {
	return OneOf("hmac-sha256", "hmac-sha384", "hmac-sha512", "hmac-sha224", "hmac-sha1")(s)
}

// RequireSecret is Require for a key that can also be given as key_file.
func (t *Table) RequireSecret(key, example string) {
	if !t.Has(key + "_file") {
		t.Require(key, example)
	}
}

// Metrics reads the address in the section [metrics], if there is one.
func (t *Table) Metrics() string {
	if section := t.Table("metrics"); section != nil {
		return section.Listen("127.0.0.1:9180")
	}
	return ""
}

// Listen reads the key listen, which must be set.
func (t *Table) Listen(example string) string {
	t.Require("listen", fmt.Sprintf("listen = %q", example))
	return Value(t, "listen", HostPort)
}

// HostPort accepts an address to listen on or to dial.
func HostPort(s string) (string, error) {
	s = strings.TrimSpace(s)
	host, port, err := net.SplitHostPort(s)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if _, notIP := netip.ParseAddr(host); err == nil && host != "" && notIP != nil {
		_, err = dnsname.Host(host)
	}
	if err != nil {
		return "", fmt.Errorf(`%q: expected an address and a port, such as "127.0.0.1:8080" or "[::1]:8080"`, s)
	}
	return s, nil
}

// IP accepts an IP address.
func IP(s string) (netip.Addr, error) {
	a, err := netip.ParseAddr(strings.TrimSpace(s))
	if err != nil || a.Zone() != "" {
		return a, fmt.Errorf("%q: expected an IP address", s)
	}
	return a.Unmap(), nil
}

// Network accepts a network in CIDR notation, or a single address.
func Network(s string) (netip.Prefix, error) {
	if a, err := IP(s); err == nil {
		return netip.PrefixFrom(a, a.BitLen()), nil
	}
	p, err := netip.ParsePrefix(strings.TrimSpace(s))
	if err != nil {
		return p, fmt.Errorf(`%q: expected a network such as "10.0.0.0/8"`, s)
	}
	return ipnet.Unmap(p).Masked(), nil
}

// ParseDuration reads a positive duration in Go's notation, which may start with days: "7d", "1d12h".
func ParseDuration(s string) (time.Duration, error) {
	var total time.Duration
	var err error
	rest := strings.TrimSpace(s)
	if number, after, ok := strings.Cut(rest, "d"); ok {
		var days uint64
		days, err = strconv.ParseUint(number, 10, 16)
		total, rest = time.Duration(days)*day, cmp.Or(after, "0")
	}
	d, bad := time.ParseDuration(rest)
	if err != nil || bad != nil || d < 0 || total+d <= 0 {
		return 0, fmt.Errorf(`%q: expected a duration such as "90s", "12h" or "7d"`, s)
	}
	return total + d, nil
}

// Duration reads a duration from least to most. It is 0 if the key is not set.
func (t *Table) Duration(key string, least, most time.Duration) time.Duration {
	if n := t.lookUp(key); n != nil && n.kind != unstable.String {
		t.Fail(key, `expected a duration in quotes, such as "90s", "12h" or "7d"`)
		return 0
	}
	return Value(t, key, func(s string) (time.Duration, error) {
		d, err := ParseDuration(s)
		if err == nil && (d < least || d > most) {
			return 0, fmt.Errorf("%q: expected a duration from %s to %s", s, least, most)
		}
		return d, err
	})
}

// Resolve makes a path absolute, starting at the configuration file's folder.
func (t *Table) Resolve(s string) (string, error) {
	path, err := Text(s)
	switch {
	case err != nil:
		return "", errors.New("expected a path")
	case strings.HasPrefix(path, "~/"):
		return "", errors.New("expected a path without ~, which only a shell expands")
	case filepath.IsAbs(path):
		return filepath.Clean(path), nil
	}
	return filepath.Join(t.file.dir, path), nil
}

// Path reads a path. It is empty if the key is not set.
func (t *Table) Path(key string) string { return Value(t, key, t.Resolve) }

// File reads a path, and that file through parse.
func File[T any](t *Table, key string, parse func([]byte) (T, error)) T {
	return Value(t, key, func(s string) (v T, err error) {
		path, err := t.Resolve(s)
		if err != nil {
			return v, err
		}
		return pki.Load(path, func(data []byte) (T, error) {
			t.node.fields[key].fileDigest = sha256.Sum256(data)
			return parse(data)
		})
	})
}

// Secret reads key, or the file named by key_file, through parse, whose error must not quote its input.
func Secret[T any](t *Table, key string, parse func(string) (T, error)) T {
	line := func(s string) (v T, err error) {
		if s, err = Text(s); err != nil {
			return v, err
		}
		return parse(s)
	}
	inline := Value(t, key, line)
	if t.lookUp(key+"_file") == nil {
		return inline
	}
	if t.Has(key) {
		t.Fail(key+"_file", "expected either %s or %s_file, not both", key, key)
	}
	return SecretFile(t, key+"_file", func(data []byte) (T, error) { return line(string(text.Decode(data))) })
}

// SecretFile is File for one that other users must not read.
func SecretFile[T any](t *Table, key string, parse func([]byte) (T, error)) T {
	// An enrolment code is used up, or meant for a whole fleet.
	if t.Has(key) && key != "enroll_code_file" && !t.Failed() {
		t.file.secretFiles = append(t.file.secretFiles, t.Path(key))
	}
	return File(t, key, parse)
}

// SecretFiles returns the paths of all such files that have been read so far.
func (t *Table) SecretFiles() []string {
	return slices.Compact(slices.Sorted(slices.Values(t.file.secretFiles)))
}

// Roots reads a file of trusted certificates. It is nil if the key is not set.
func (t *Table) Roots(key string) *x509.CertPool {
	return File(t, key, func(data []byte) (*x509.CertPool, error) {
		certs, err := pki.ReadCertificates(data)
		if err != nil {
			return nil, fmt.Errorf("expected root certificates, but %w", err)
		}
		return pki.Pool(certs...), nil
	})
}

// Command reads a program and its arguments.
func (t *Table) Command(key string) []string {
	n := t.get(key, unstable.Array, `a list, such as ["systemctl", "reload", "nginx"]: no shell is involved`)
	if n == nil || len(n.items) == 0 {
		return nil
	}
	if strings.TrimSpace(n.items[0].data) == "" {
		t.Fail(key, "expected a program's name first")
	}
	return List(t, key, func(s string) (string, error) { return s, nil })
}

// Program reads a command, and its time limit from key_timeout. It runs in the configuration file's folder.
func (t *Table) Program(key string) hook.Command {
	return hook.Command{Args: t.Command(key), Dir: t.Dir(), Timeout: t.Duration(key+"_timeout", time.Second, time.Hour)}
}

// Size reads a number of bytes, such as "64MiB".
func Size(s string) (int64, error) {
	number := strings.TrimRight(strings.TrimSpace(s), "KMGiB ")
	shift, known := map[string]int{"KiB": 10, "MiB": 20, "GiB": 30}[strings.TrimSpace(strings.TrimPrefix(strings.TrimSpace(s), number))]
	n, err := strconv.ParseUint(number, 10, 20)
	if err != nil || !known || n == 0 || n<<shift > math.MaxInt {
		return 0, fmt.Errorf(`%q: expected a size such as "512KiB", "64MiB" or "1GiB"`, s)
	}
	return int64(n << shift), nil
}

// PublicURL accepts an http or https URL, for what is signed.
func PublicURL(s string) (string, error) {
	if s = strings.TrimSpace(s); !web.IsHTTP(s) {
		return "", errors.New("expected an http:// or https:// URL, without a user name")
	}
	return s, nil
}

// Log is how a binary logs.
type Log struct {
	Level slog.Level
	JSON  bool
}

// Log reads the keys log_level and log_format.
func (t *Table) Log() (l Log) {
	if level := Value(t, "log_level", OneOf("debug", "info", "warn", "error")); level != "" {
		_ = l.Level.UnmarshalText([]byte(level)) // it knows all four
	}
	l.JSON = Value(t, "log_format", OneOf("text", "json")) == "json"
	return l
}

// Quote writes values as TOML strings, separated by commas.
func Quote(values ...string) string {
	quoted := make([]string, len(values))
	for n, v := range values {
		// JSON's escapes are all TOML's too.
		var b strings.Builder
		enc := json.NewEncoder(&b)
		enc.SetEscapeHTML(false)
		_ = enc.Encode(v)
		quoted[n] = strings.TrimSpace(b.String())
	}
	return strings.Join(quoted, ", ")
}

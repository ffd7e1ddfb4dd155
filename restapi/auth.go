package restapi

import (
	"cmp"
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/certloop/certloop/internal/ipnet"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state/db"
)

const (
	passwordLength = 40 // in acme-dns
	maxBcryptQueue = 64
)

func unauthorized(detail string) *problem { return refuse(http.StatusUnauthorized, detail) }

func isBase64URL(s string, length int) bool { return len(s) == length && text.IsBase64URL(s) }

// is256Bits reports whether s has the form of a secret or a token.
func is256Bits(s string) bool { return isBase64URL(s, 43) }

// identify finds the client's address: the last one in the address header that a trusted proxy vouches for.
func (a *api) identify(raw *http.Request) request {
	peer, _ := netip.ParseAddrPort(raw.RemoteAddr)
	r := request{Request: raw, from: peer.Addr().Unmap().WithZone("")}
	forwarded := raw.Header.Values(a.AddressHeader)
	if len(forwarded) == 0 {
		r.direct = r.from.IsLoopback()
		return r
	}
	for _, hop := range slices.Backward(strings.Split(strings.Join(forwarded, ","), ",")) {
		if !ipnet.Contains(r.from, a.TrustedProxies...) {
			break
		}
		// An entry that is no address gives the zero address, which no list allows.
		hop = strings.TrimSpace(hop)
		withPort, _ := netip.ParseAddrPort(hop)
		plain, _ := netip.ParseAddr(hop)
		r.from = cmp.Or(plain, withPort.Addr()).Unmap().WithZone("")
		r.proxied = true
	}
	return r
}

func bearer(r request) (string, error) {
	scheme, credential, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if credential = strings.TrimSpace(credential); !strings.EqualFold(scheme, "Bearer") || credential == "" {
		return "", unauthorized("expected the header Authorization: Bearer")
	}
	return credential, nil
}

// bySecret authenticates a request to /v1.
func (a *api) bySecret(r request) (db.Installation, error) {
	secret, err := bearer(r)
	if err != nil {
		return db.Installation{}, err
	}
	i, err := a.Store.BySecret(r.Context(), secret)
	if errors.Is(err, db.ErrNotFound) {
		return i, unauthorized("no installation has this secret")
	}
	if err != nil {
		return i, err
	}
	return i, a.admit(r, i)
}

// byLogin authenticates with an installation's id or acme-dns username, and its secret or password.
func (a *api) byLogin(r request, login, password string) (db.Installation, error) {
	// Whatever the reason, a client that has not shown the right password learns nothing about the account.
	wrong := unauthorized("the user name or password is wrong")
	login = strings.ToLower(login)
	if len(login) > 64 || !text.IsBase64URL(login) {
		return db.Installation{}, wrong.because("the user name is malformed", "")
	}
	i, err := a.Store.ByLogin(r.Context(), login)
	if errors.Is(err, db.ErrNotFound) {
		return i, wrong.because("no account has this user name", "")
	}
	if err != nil {
		return i, err
	}
	// An id is public, so only the username, which is not, can make the server run bcrypt.
	if i.Bcrypt != "" && login == i.Username && isBase64URL(password, passwordLength) {
		if reason := barred(r, i); reason != "" {
			return i, wrong.because(reason, i.ID)
		}
		i, err = a.upgradePassword(r, login, password)
		if err != nil && !errors.Is(err, db.ErrNotFound) {
			return i, err
		}
	}
	if !i.HasSecret(password) {
		return i, wrong.because("the password is wrong", i.ID)
	}
	return i, a.admit(r, i)
}

// admit lets in an installation that has authenticated, unless it is barred or over its rate limit.
func (a *api) admit(r request, i db.Installation) error {
	if reason := barred(r, i); reason != "" {
		return unauthorized(reason).because(reason, i.ID)
	}
	return a.byInstallation.admit(i.ID, r, "installation")
}

// barred says why the installation cannot be used even with the right secret, or returns "".
func barred(r request, i db.Installation) string {
	switch {
	case i.Disabled:
		return db.ErrDisabled.Error()
	case !allowed(r, i):
		return "this installation cannot be used from " + r.from.String()
	}
	return ""
}

func allowed(r request, i db.Installation) bool {
	for network := range strings.FieldsSeq(i.AllowFrom) {
		if p, err := netip.ParsePrefix(network); err == nil && ipnet.Contains(r.from, p) {
			return true
		}
	}
	return i.AllowFrom == ""
}

// bcryptGate runs one comparison at a time, and rests after a wrong password for three times as long as it took.
// Guessing can so use a quarter of one core at most.
type bcryptGate struct {
	turn    wait.Mutex
	waiting atomic.Int32
	restEnd time.Time
}

// upgradePassword checks an imported password against its bcrypt hash, once: a right one is then stored as
// SHA-256 like any other secret, which is enough for 240 random bits.
func (a *api) upgradePassword(r request, login, password string) (db.Installation, error) {
	gate, busy := &a.bcrypt, refuse(http.StatusTooManyRequests, "too many first logins at once").retryIn(5*time.Second)
	defer gate.waiting.Add(-1)
	if gate.waiting.Add(1) > maxBcryptQueue || gate.turn.Lock(r.Context()) != nil {
		return db.Installation{}, busy
	}
	defer gate.turn.Unlock()
	i, err := a.Store.ByLogin(r.Context(), login)
	if err != nil || i.Bcrypt == "" {
		return i, err
	}
	if wait.For(r.Context(), time.Until(gate.restEnd)) != nil {
		return i, busy
	}
	start := time.Now()
	if bcrypt.CompareHashAndPassword([]byte(i.Bcrypt), []byte(password)) != nil {
		gate.restEnd = time.Now().Add(3 * time.Since(start))
		return i, db.ErrNotFound
	}
	if err := a.Store.SetSecret(r.Context(), i, password); err != nil {
		return i, err
	}
	a.audit(r, "replaced an imported password's hash", i)
	return a.Store.ByLogin(r.Context(), login)
}

package restapi

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/db"
)

const maxBody = 128 << 10

// problem is an error as the client gets it (RFC 9457).
type problem struct {
	Title  string `json:"title"`
	Status int    `json:"status"`
	Detail string `json:"detail"`

	retryAfter time.Duration
	allow      string
	code       string // for acme-dns clients

	// For the log of refusals. The client is not told.
	reason, installation string
}

func (p *problem) Error() string { return p.Detail }

func refuse(status int, detail string) *problem {
	return &problem{Title: http.StatusText(status), Status: status, Detail: detail}
}

func (p *problem) retryIn(d time.Duration) *problem {
	p.retryAfter = d
	return p
}

func (p *problem) withCode(code string) *problem {
	p.code = code
	return p
}

// because has the refusal logged. The installation's id may be empty.
func (p *problem) because(reason, installation string) *problem {
	p.reason, p.installation = reason, installation
	return p
}

// problemFor tells the client what is its own doing, and the log the rest.
func (a *api) problemFor(r request, err error) *problem {
	if p, ok := errors.AsType[*problem](err); ok {
		return p
	}
	for _, credential := range []error{db.ErrCodeUnknown, db.ErrCodeUsedUp, db.ErrCodeExpired, db.ErrCodeCancelled, db.ErrDisabled} {
		if errors.Is(err, credential) {
			return refuse(http.StatusUnauthorized, credential.Error())
		}
	}
	if errors.Is(err, db.ErrTooManyTokens) {
		return refuse(http.StatusTooManyRequests, err.Error()+"; delete some, or wait until they expire").retryIn(time.Minute)
	}
	if errors.Is(err, db.ErrSecretInUse) {
		return refuse(http.StatusConflict, "draw another secret")
	}
	if r.Context().Err() == nil {
		a.Logger.Error("a request failed", "route", r.Pattern, "error", err)
	}
	return refuse(http.StatusServiceUnavailable, "the database is not available").retryIn(2 * time.Second)
}

func (p *problem) reply(h http.Header, acmeDNS bool) reply {
	if p.retryAfter > 0 {
		h.Set("Retry-After", strconv.Itoa(int((p.retryAfter+time.Second-1)/time.Second)))
	}
	if p.allow != "" {
		h.Set("Allow", p.allow)
	}
	if !acmeDNS {
		if h.Set("Content-Type", "application/problem+json"); p.Status == http.StatusUnauthorized {
			h.Set("WWW-Authenticate", `Bearer, Basic realm="certloop"`)
		}
		return jsonReply(p.Status, p)
	}
	code := cmp.Or(p.code, strings.ReplaceAll(strings.ToLower(p.Title), " ", "_"))
	if p.Status == http.StatusUnauthorized {
		code = "forbidden"
	}
	h.Set("Content-Type", "application/json")
	body := map[string]string{"error": code}
	if code == codeOverBudget {
		body["detail"] = p.Detail
	}
	return jsonReply(p.Status, body)
}

func jsonReply[T any](status int, body T) reply {
	encoded, _ := json.Marshal(body) // only plain structs and maps of strings come here
	return reply{status, append(encoded, '\n')}
}

// readBody returns the body without a byte order mark or the space around it.
func readBody(r request) ([]byte, error) {
	body, err := bounded.ReadAll(r.Body, maxBody)
	if _, ok := errors.AsType[*bounded.TooLargeError](err); ok {
		return nil, refuse(http.StatusRequestEntityTooLarge, "the body is "+err.Error())
	}
	if err != nil {
		return nil, refuse(http.StatusBadRequest, "the body did not arrive whole")
	}
	return bytes.TrimSpace(text.Decode(body)), nil
}

// readJSON reads a body that is one JSON object. An empty body leaves every field unset; unknown fields are ignored.
func readJSON[T any](r request, into *T) error {
	body, err := readBody(r)
	if err != nil || len(body) == 0 {
		return err
	}
	err = json.Unmarshal(body, into)
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && e.Field != "" {
		return refuse(http.StatusBadRequest, fmt.Sprintf("the field %q has the wrong type", e.Field))
	}
	if _, ok := errors.AsType[*time.ParseError](err); ok {
		return refuse(http.StatusBadRequest, "expected times such as 2030-01-31T12:00:00Z")
	}
	if err != nil || body[0] != '{' {
		return refuse(http.StatusBadRequest, "expected a JSON object as the body")
	}
	return nil
}

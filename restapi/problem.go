package restapi

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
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
}

func (p *problem) Error() string { return p.Detail }

func refuse(status int, detail string) *problem {
	return &problem{Title: http.StatusText(status), Status: status, Detail: detail}
}

func (p *problem) retryIn(d time.Duration) *problem {
	p.retryAfter = d
	return p
}

// problemFor tells the client what is its own doing, and the log the rest.
func (a *api) problemFor(r *http.Request, err error) *problem {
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
	if r.Context().Err() == nil {
		a.Logger.Error("a request failed", "route", r.Pattern, "error", err)
	}
	return refuse(http.StatusServiceUnavailable, "the database is not available").retryIn(2 * time.Second)
}

func (p *problem) write(w http.ResponseWriter) {
	if p.retryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int((p.retryAfter+time.Second-1)/time.Second)))
	}
	if p.Status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	w.Header().Set("Content-Type", "application/problem+json")
	writeJSON(w, p.Status, p)
}

func writeJSON[T any](w http.ResponseWriter, status int, body *T) {
	if w.Header().Get("Content-Type") == "" {
		w.Header().Set("Content-Type", "application/json")
	}
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the client has gone
}

// readJSON reads a body that is one JSON object. Fields that it does not know are ignored.
func readJSON[T any](r *http.Request, into *T) error {
	body, err := bounded.ReadAll(r.Body, maxBody)
	if _, ok := errors.AsType[*bounded.TooLargeError](err); ok {
		return refuse(http.StatusRequestEntityTooLarge, "the body is "+err.Error())
	}
	if err != nil {
		return refuse(http.StatusBadRequest, "the body did not arrive whole")
	}
	body = bytes.TrimSpace(text.Decode(body))
	err = json.Unmarshal(body, into)
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && e.Field != "" {
		return refuse(http.StatusBadRequest, fmt.Sprintf("the field %q has the wrong type", e.Field))
	}
	if err != nil || body[0] != '{' {
		return refuse(http.StatusBadRequest, "expected a JSON object as the body")
	}
	return nil
}

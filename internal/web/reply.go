package web

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/text"
)

// MaxRetryAfter caps Retry-After, so that one absurd header cannot outlast a certificate.
const MaxRetryAfter = 24 * time.Hour

// OK reports whether the status is 2xx.
func (r *Reply) OK() bool { return r.Status/100 == 2 }

// Response dresses the reply up for a library that wants one.
func (r *Reply) Response(to *http.Request) *http.Response {
	return &http.Response{StatusCode: r.Status, Header: r.Header, Request: to, Body: io.NopCloser(bytes.NewReader(r.Body))}
}

// ServerTime is the time on the server's clock when the reply was sent, if it says.
func (r *Reply) ServerTime() (time.Time, bool) {
	date, err := http.ParseTime(r.Header.Get("Date"))
	if err != nil {
		return time.Time{}, false
	}
	age, _ := strconv.ParseUint(r.Header.Get("Age"), 10, 31)
	return date.Add(time.Duration(age) * time.Second), true
}

// RetryAfter is the wait that the reply asks for, in seconds or as a date (RFC 9110, section 10.2.3),
// or 0. A date is measured on the server's clock, so a wrong clock here does not change the wait.
func (r *Reply) RetryAfter() time.Duration {
	value := strings.TrimSpace(r.Header.Get("Retry-After"))
	if seconds, err := strconv.ParseUint(value, 10, 31); err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(seconds)*time.Second, MaxRetryAfter)
	}
	until, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	now, ok := r.ServerTime()
	if !ok {
		now = time.Now()
	}
	return min(max(until.Sub(now), 0), MaxRetryAfter)
}

// MaxAge is how much longer HTTP lets the reply be cached, if it says.
func (r *Reply) MaxAge() (time.Duration, bool) {
	for directive := range strings.SplitSeq(strings.Join(r.Header.Values("Cache-Control"), ","), ",") {
		if value, ok := strings.CutPrefix(strings.ToLower(strings.TrimSpace(directive)), "max-age="); ok {
			seconds, err := strconv.ParseUint(strings.Trim(value, `"`), 10, 31)
			age, _ := strconv.ParseUint(r.Header.Get("Age"), 10, 31)
			return time.Duration(seconds-min(age, seconds)) * time.Second, err == nil
		}
	}
	return 0, false
}

// CheckObject fails unless the body is a JSON object, and says what it is instead.
func (r *Reply) CheckObject() error {
	if body := bytes.TrimSpace(r.Body); !bytes.HasPrefix(body, []byte("{")) || !json.Valid(body) {
		return fmt.Errorf("expected a JSON object, got %s", Describe(body))
	}
	return nil
}

// Describe names an unexpected body without quoting it: it may echo a credential.
func Describe(body []byte) string {
	switch body = bytes.TrimSpace(body); {
	case len(body) == 0:
		return "an empty reply"
	case body[0] == '<':
		return "an HTML page"
	case string(body) == "null":
		return "null"
	default:
		return fmt.Sprintf("%d bytes of something else", len(body))
	}
}

// Problem is a reply that is not 2xx, with its RFC 9457 problem document if it has one.
// Type and Detail are safe to print.
type Problem struct {
	Status     int
	Type       string
	Detail     string
	RetryAfter time.Duration
}

func (p *Problem) Error() string {
	s := fmt.Sprintf("HTTP %d", p.Status)
	if p.Type != "" && p.Type != "about:blank" {
		s += " " + strings.TrimPrefix(p.Type, "urn:ietf:params:acme:error:")
	}
	if p.Detail != "" {
		s += ": " + p.Detail
	}
	if p.RetryAfter > 0 {
		s += fmt.Sprintf(" (asked to wait %s)", p.RetryAfter)
	}
	return s
}

// Problem reads the reply as an error.
func (r *Reply) Problem() *Problem {
	p := &Problem{Status: r.Status, RetryAfter: r.RetryAfter()}
	var doc struct {
		Type, Detail, Instance string
		Subproblems            []struct{ Detail string }
	}
	switch {
	case r.Status/100 == 3:
		p.Detail = "redirected to " + text.Line(r.Header.Get("Location"))
	case r.CheckObject() != nil || json.Unmarshal(r.Body, &doc) != nil:
		p.Detail = Describe(r.Body)
	default:
		details := []string{doc.Detail}
		for _, sub := range doc.Subproblems {
			details = append(details, sub.Detail)
		}
		// A CA names here the page that a person must visit, such as for new terms (RFC 8555, section 7.3.3).
		if strings.HasPrefix(doc.Instance, "http") && !strings.Contains(doc.Detail, doc.Instance) {
			details = append(details, "see "+doc.Instance)
		}
		p.Type, p.Detail = text.Line(doc.Type), text.Line(joinDetails(details))
	}
	return p
}

// joinDetails keeps the semicolons between details from becoming part of a link.
func joinDetails(details []string) string {
	joined := ""
	for _, detail := range details {
		lastWord := joined[strings.LastIndex(joined, " ")+1:]
		switch {
		case joined == "" || detail == "":
			joined += detail
		case strings.Contains(lastWord, "://"):
			joined += " ; " + detail
		default:
			joined += "; " + detail
		}
	}
	return joined
}

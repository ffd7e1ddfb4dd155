package admin

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/model"
)

const (
	day         = 24 * time.Hour
	maxCodeLife = 3650 * day
	maxPage     = 1000
)

func invalid(name, expected string) error {
	return refuse(http.StatusBadRequest, fmt.Sprintf("%s: expected %s", text.Line(name), expected))
}

// parameters reads a query or a form, and keeps the first mistake in it.
type parameters struct {
	values url.Values
	known  []string
	err    error
}

// queryOf refuses what url.URL.Query would pass over: a list with a filter missing has devices that were not asked for.
func queryOf(r *http.Request) *parameters {
	values, err := url.ParseQuery(r.URL.RawQuery)
	p := &parameters{values: values}
	if err != nil {
		p.fail("the query", "percent-encoded pairs with & between them")
	}
	return p
}

// withoutBlanks drops the fields of a browser's form that were left empty.
func (p *parameters) withoutBlanks() *parameters {
	filled := url.Values{}
	for name, values := range p.values {
		for _, v := range values {
			if v = strings.TrimSpace(v); v != "" {
				filled.Add(name, v)
			}
		}
	}
	p.values = filled
	return p
}

func (p *parameters) fail(name, expected string) {
	if p.err == nil {
		p.err = invalid(name, expected)
	}
}

func (p *parameters) list(name string) []string {
	p.known = append(p.known, name)
	if slices.Contains(p.values[name], "") {
		p.fail(name, "a value")
	}
	return p.values[name]
}

func (p *parameters) text(name string) string {
	if len(p.list(name)) > 1 {
		p.fail(name, "only one value")
	}
	return p.values.Get(name)
}

func (p *parameters) flag(name string) bool {
	value := p.text(name)
	set, err := strconv.ParseBool(value)
	if value != "" && err != nil {
		p.fail(name, "true or false")
	}
	return set
}

// number is 0 if the parameter is absent.
func (p *parameters) number(name string, most int64) int64 {
	value := p.text(name)
	n, err := strconv.ParseInt(value, 10, 64)
	if value != "" && (err != nil || n < 1 || n > most) {
		p.fail(name, fmt.Sprintf("a number from 1 to %d", most))
	}
	return n
}

// life reads how long a code lasts, as a number of units.
func (p *parameters) life(name string, unit time.Duration) time.Duration {
	return time.Duration(p.number(name, int64(maxCodeLife/unit))) * unit
}

// done returns the first mistake. A parameter that nothing has read is one.
func (p *parameters) done() error {
	for _, name := range slices.Sorted(maps.Keys(p.values)) {
		if !slices.Contains(p.known, name) {
			p.fail(name, "one of the parameters "+strings.Join(p.known, ", "))
		}
	}
	return p.err
}

func readFilter(p *parameters) (model.Filter, error) {
	f := model.Filter{
		Search:   p.text("search"),
		State:    model.State(p.text("state")),
		Expiring: p.flag("expiring"),
		Failing:  p.flag("failing"),
		Silent:   p.flag("silent"),
		Labels:   p.list("label"),
		Code:     p.text("code"),
		After:    p.text("after"),
		Limit:    int(p.number("limit", maxPage)),
	}
	return f, p.done()
}

func readBody(body io.Reader, limit int64) ([]byte, error) {
	data, err := bounded.ReadAll(body, limit)
	if _, ok := errors.AsType[*bounded.TooLargeError](err); ok {
		return nil, refuse(http.StatusRequestEntityTooLarge, "the upload is "+err.Error())
	}
	if err != nil {
		return nil, refuse(http.StatusBadRequest, "the upload did not arrive whole")
	}
	return data, nil
}

// readJSON reads a body that is one JSON object without unknown fields. An empty body leaves every field unset.
func readJSON[T any](r *http.Request, into *T) error {
	body, err := readBody(r.Body, maxBody)
	body = bytes.TrimSpace(text.Decode(body))
	if err != nil || len(body) == 0 {
		return err
	}
	if body[0] != '{' || !json.Valid(body) {
		return invalid("the body", "a JSON object")
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(into)
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return invalid(e.Field, "another type of value than "+e.Value)
	}
	if err != nil {
		return refuse(http.StatusBadRequest, "the body has an "+text.Line(strings.TrimPrefix(err.Error(), "json: ")))
	}
	return nil
}

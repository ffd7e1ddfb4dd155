package publish

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/internal/web"
)

const (
	apiTimeout  = 35 * time.Second
	maxAPIReply = 16 << 20 // an old PowerDNS sends the whole zone

	apiTries       = 3
	longestAPIWait = 5 * time.Second // a longer Retry-After is left to the certificate's back-off
)

// api is a DNS host's JSON API.
type api struct {
	name   string // for messages
	base   string
	roots  *x509.CertPool
	header http.Header
	secret string // kept out of messages
}

// hostedAPI is an API that takes a bearer token at a well-known address. The scheme and host of override replace host.
func hostedAPI(name, host, path, override, token string) api {
	if other, err := url.Parse(override); err == nil && other.Host != "" {
		host = other.Scheme + "://" + other.Host
	} else if override != "" {
		host = override // the request will fail, rather than go to the usual host
	}
	return api{name: name, base: host + path, header: http.Header{"Authorization": {"Bearer " + token}}, secret: token}
}

// apiError is a reply other than 2xx.
type apiError struct {
	status  int
	message string
}

func (e *apiError) Error() string { return e.message }

func notFound(err error) bool {
	refusal, ok := errors.AsType[*apiError](err)
	return ok && refusal.status == http.StatusNotFound
}

// noBody stands for a request or reply without content.
type noBody struct{}

// call sends request and decodes the reply. Either type may be noBody.
func call[Reply, Request any](ctx context.Context, a api, method, path string, request Request) (Reply, error) {
	var result Reply
	var body []byte
	if _, empty := any(request).(noBody); !empty {
		var err error
		if body, err = json.Marshal(request); err != nil {
			return result, err
		}
	}
	reply, err := a.send(ctx, method, path, body)
	if err != nil {
		return result, fmt.Errorf("%s: %w", a.name, err)
	}
	if _, empty := any(result).(noBody); empty {
		return result, nil
	}
	if reply.CheckObject() != nil || json.Unmarshal(reply.Body, &result) != nil {
		return result, fmt.Errorf("%s: the API's reply makes no sense: %s", a.name, web.Describe(reply.Body))
	}
	return result, nil
}

// send repeats a request after a passing failure, where that cannot make a second record.
func (a api) send(ctx context.Context, method, path string, body []byte) (*web.Reply, error) {
	client := web.NewClient(a.roots, apiTimeout, maxAPIReply)
	defer client.Close()
	for try := 1; ; try++ {
		req, err := http.NewRequestWithContext(ctx, method, strings.TrimRight(a.base, "/")+path, bytes.NewReader(body))
		if err != nil {
			return nil, errors.New("the API's URL is not valid")
		}
		req.Header = a.header.Clone()
		req.Header.Set("Content-Type", "application/json")
		req.Header.Set("Accept", "application/json")
		reply, err := client.Do(ctx, req)
		if err != nil || reply.OK() {
			return reply, err
		}
		passing := reply.Status == http.StatusTooManyRequests || reply.Status >= 500 && method != http.MethodPost
		if !passing || try == apiTries || reply.RetryAfter() > longestAPIWait {
			return nil, &apiError{reply.Status, fmt.Sprintf("%s %s: HTTP %d: %s", method, req.URL.Path, reply.Status, a.quote(reply))}
		}
		if err := wait.For(ctx, max(reply.RetryAfter(), wait.Backoff(try, 250*time.Millisecond, time.Second))); err != nil {
			return nil, err
		}
	}
}

// quote returns the host's own words for a refusal.
func (a api) quote(reply *web.Reply) string {
	if reply.CheckObject() != nil {
		return reply.Problem().Detail
	}
	return text.Line(redact(string(reply.Body), a.secret, strings.TrimPrefix(a.header.Get("Authorization"), "Basic ")))
}

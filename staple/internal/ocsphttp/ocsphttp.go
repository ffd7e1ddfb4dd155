// Package ocsphttp is the HTTP side of an OCSP responder (RFC 6960, appendix A, and RFC 5019).
package ocsphttp

import (
	"bytes"
	"crypto/sha1"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/certloop/certloop/internal/bounded"
	"github.com/certloop/certloop/staple/internal/ocspmsg"
)

const (
	maxGet  = 1 << 10
	maxPost = 64 << 10

	longMaxAge = 10 * time.Minute

	contentType = "application/ocsp-response"
)

// Response is a signed response, ready to be served many times.
type Response struct {
	DER                 []byte
	ThisUpdate, Expires time.Time
	Revoked             bool

	headers atomic.Pointer[headers]
}

// headers are made anew only when the max-age changes. The values share one piece of memory: in a large cache,
// each further piece costs a miss in the processor's cache when it is served, and the collector's time.
type headers struct {
	maxAge int64
	values [atCacheControl + 1]string
}

// The order of headers.values.
const (
	atType = iota
	atETag
	atModified
	atExpires
	atLength
	atCacheControl
)

// Read returns the request. If there is none, it has answered, and ok is false.
// Do not put an http.ServeMux in front: it rewrites the slashes in base64.
func Read(w http.ResponseWriter, r *http.Request) (req ocspmsg.Request, ok bool) {
	status := http.StatusOK
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		if len(r.URL.Path) > 1+maxGet {
			status = http.StatusRequestURITooLong
		} else {
			req, ok = fromPath(r.URL.Path)
		}
	case http.MethodPost:
		der, err := bounded.ReadSized(r.Body, r.ContentLength, maxPost)
		if err == nil {
			req, err = ocspmsg.ParseRequest(der)
		} else if _, large := errors.AsType[*bounded.TooLargeError](err); large {
			status = http.StatusRequestEntityTooLarge
		}
		ok = err == nil
	default:
		w.Header().Set("Allow", "GET, POST")
		status = http.StatusMethodNotAllowed
	}
	if !ok {
		write(w, status, errorResponse(ocsp.Malformed))
	}
	return req, ok
}

// fromPath passes over any prefix: a request starts with a SEQUENCE, which in base64 is "M".
func fromPath(path string) (ocspmsg.Request, bool) {
	var normal, der [maxGet]byte
	for range 8 {
		start := strings.Index(path, "/M")
		if start < 0 {
			break
		}
		path = path[start+1:]
		n := copy(normal[:], strings.TrimRight(path, "="))
		for i, c := range normal[:n] {
			switch c {
			case '-', ' ':
				normal[i] = '+'
			case '_':
				normal[i] = '/'
			}
		}
		if size, err := base64.RawStdEncoding.Decode(der[:], normal[:n]); err == nil {
			if req, err := ocspmsg.ParseRequest(bytes.Clone(der[:size])); err == nil {
				return req, true
			}
		}
	}
	return ocspmsg.Request{}, false
}

func errorResponse(status ocsp.ResponseStatus) []byte { return []byte{0x30, 3, 0x0a, 1, byte(status)} }

// Refuse answers with a status other than "successful".
func Refuse(w http.ResponseWriter, status ocsp.ResponseStatus) { WriteOnce(w, errorResponse(status)) }

// WriteOnce sends a response that is for this client alone.
func WriteOnce(w http.ResponseWriter, der []byte) { write(w, http.StatusOK, der) }

func write(w http.ResponseWriter, status int, der []byte) {
	h := w.Header()
	h["Content-Type"], h["Cache-Control"], h["Content-Length"] = []string{contentType}, []string{"no-cache, no-store"}, []string{strconv.Itoa(len(der))}
	w.WriteHeader(status)
	_, _ = w.Write(der) // the client has gone
}

// Write sends the response, which caches may keep for maxAge, or 304 if the client has it.
// A long maxAge is rounded down to a minute, so that a response which is seldom asked for can reuse its headers too.
func (resp *Response) Write(w http.ResponseWriter, r *http.Request, maxAge time.Duration) {
	if maxAge >= longMaxAge {
		maxAge = maxAge.Truncate(time.Minute)
	}
	v, h := resp.headersFor(max(int64(maxAge/time.Second), 0)), w.Header()
	h["Content-Type"], h["Etag"], h["Last-Modified"] = v[atType:atType+1:atType+1], v[atETag:atETag+1:atETag+1], v[atModified:atModified+1:atModified+1]
	h["Expires"], h["Cache-Control"] = v[atExpires:atExpires+1:atExpires+1], v[atCacheControl:]
	if r.Method != http.MethodPost && resp.unchanged(r.Header, v[atETag]) {
		w.WriteHeader(http.StatusNotModified)
		return
	}
	h["Content-Length"] = v[atLength : atLength+1 : atLength+1]
	_, _ = w.Write(resp.DER) // the client has gone
}

func (resp *Response) headersFor(maxAge int64) []string {
	if last := resp.headers.Load(); last != nil && last.maxAge == maxAge {
		return last.values[:]
	}
	digest := sha1.Sum(resp.DER)
	text := append(hex.AppendEncode(append(make([]byte, 0, 256), '"'), digest[:]), "\"\n"...)
	text = append(resp.ThisUpdate.UTC().AppendFormat(text, http.TimeFormat), '\n')
	text = append(resp.Expires.UTC().AppendFormat(text, http.TimeFormat), '\n')
	text = append(strconv.AppendInt(text, int64(len(resp.DER)), 10), "\nmax-age="...)
	text = append(strconv.AppendInt(text, maxAge, 10), ", public, no-transform, must-revalidate"...)
	made, lines := &headers{maxAge: maxAge}, string(text)
	made.values[atType] = contentType
	for at := atETag; at <= atCacheControl; at++ {
		made.values[at], lines, _ = strings.Cut(lines, "\n")
	}
	resp.headers.Store(made)
	return made.values[:]
}

func (resp *Response) unchanged(h http.Header, etag string) bool {
	if tags := h["If-None-Match"]; len(tags) > 0 {
		return tags[0] == "*" || strings.Contains(strings.Join(tags, ","), etag)
	}
	// A date cannot tell a revocation from a "good" of the same second.
	if dates := h["If-Modified-Since"]; len(dates) > 0 && !resp.Revoked {
		since, err := http.ParseTime(dates[0])
		return err == nil && !resp.ThisUpdate.Truncate(time.Second).After(since)
	}
	return false
}

package ocsphttp

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
)

func TestHeadersFollowTheMaxAge(t *testing.T) {
	at := time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)
	response := &Response{DER: []byte("abc"), ThisUpdate: at, Expires: at.Add(24 * time.Hour)}
	for maxAge, seconds := range map[time.Duration]string{-time.Second: "0", 599 * time.Second: "599", 659 * time.Second: "600", time.Hour: "3600"} {
		w := httptest.NewRecorder()
		response.Write(w, httptest.NewRequest(http.MethodGet, "/", nil), maxAge)
		for name, want := range map[string]string{
			"Content-Type":   "application/ocsp-response",
			"Content-Length": "3",
			"ETag":           `"a9993e364706816aba3e25717850c26c9cd0d89d"`,
			"Last-Modified":  "Wed, 02 Jan 2030 03:04:05 GMT",
			"Expires":        "Thu, 03 Jan 2030 03:04:05 GMT",
			"Cache-Control":  "max-age=" + seconds + ", public, no-transform, must-revalidate",
		} {
			h.Equal(t, name, w.Header().Get(name), want)
		}
	}
}

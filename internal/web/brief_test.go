package web

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	h "github.com/certloop/certloop/internal/harness"
)

// converse sends text on a new connection, and returns all that comes back until the server hangs up.
func converse(l *h.Pipes, text string) string {
	conn := l.Dial()
	var wg sync.WaitGroup
	defer wg.Wait()
	defer conn.Close()
	wg.Go(func() { _, _ = io.WriteString(conn, text) })
	replies, _ := io.ReadAll(conn)
	return string(replies)
}

// summary gives each reply's status and body. first is the method of the first request.
func summary(first, replies string) (string, error) {
	var parts []string
	for in := bufio.NewReader(strings.NewReader(replies)); ; first = http.MethodGet {
		if _, err := in.Peek(1); err != nil {
			return strings.Join(parts, ", "), nil
		}
		reply, err := http.ReadResponse(in, &http.Request{Method: first})
		if err != nil {
			return "", err
		}
		body, _ := io.ReadAll(reply.Body) // a short one shows as it is
		_ = reply.Body.Close()
		parts = append(parts, strings.TrimSpace(fmt.Sprintf("%d %s", reply.StatusCode, body)))
	}
}

// conversations are requests, and what they and a plain request after them are answered with.
func conversations() map[string]string {
	const host, post = " HTTP/1.1\r\nHost: a\r\n", "POST /p HTTP/1.1\r\nHost: a\r\n"
	hidden := fmt.Sprintf("Content-Length: %d\r\n\r\n%s", len(plainRequest), plainRequest)
	return map[string]string{
		"GET //a%2Fb+" + host + "\r\n":                              "200 //a/b+, 200 /",
		"GET http://a/proxied" + host + "\r\n":                      "200 /proxied, 200 /",
		"HEAD /h" + host + "\r\n":                                   "200, 200 /",
		"GET /same" + host + "\r\n":                                 "304, 200 /",
		"GET /old HTTP/1.0\r\n\r\n":                                 "200 /old",
		"GET /c" + host + "Connection: close\r\n\r\n":               "200 /c",
		"GET /error" + host + "\r\n":                                "404 no",
		"GET /short" + host + "\r\n":                                "200 /",
		"GET /panic" + host + "\r\n":                                "",
		post + "Content-Length: 2\r\n\r\nab":                        "200 /pab, 200 /",
		post + "Content-Length: 2\r\n\r\nab\r\n":                    "200 /pab, 200 /",
		post + "Expect: 100-continue\r\nContent-Length: 1\r\n\r\na": "100, 200 /pa, 200 /",

		"POST /unread" + host + "Expect: 100-continue\r\nContent-Length: 1\r\n\r\n": "200 /unread",

		// Where the end of a request is in doubt, nothing after it counts as one.
		"POST /unread" + host + hidden: "200 /unread",
		post + "Content-Length: 3\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n": "200 /pa",
		post + "Content-Length : 1\r\n\r\n":                                                 "400",
		post + "Content-Length: 1\r\nContent-Length: 2\r\n\r\nab":                           "400",
		post + "Transfer-Encoding: gzip\r\n\r\n":                                            "400",

		"\x16\x03\x01\r\n":                 "400",
		"GET / HTTP/1.1\r\n\r\n":           "400",
		"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n": "505",
		"GET /" + host + "A: " + strings.Repeat("x", 16_000) + "\r\n\r\n": "200 /, 200 /",
		"GET /" + host + "A: " + strings.Repeat("x", 17_000) + "\r\n\r\n": "431",
	}
}

func TestBriefSpeaksHTTP(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// One after another, so that each connection finds the buffers that the one before has left.
		l, _ := server(brief).listen(t, maxConnections)
		for request, want := range conversations() {
			method, _, _ := strings.Cut(request, " ")
			got, err := summary(method, converse(l, request+plainRequest))
			h.Check(t, err)
			h.Equal(t, fmt.Sprintf("replies to %.120q", request), got, want)
			synctest.Wait()
		}
	})
}

func TestBriefTakesARefusedBodyBeforeItHangsUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, _ := server(brief).listen(t, maxConnections)
		conn := send(l, "POST /unread HTTP/1.1\r\nHost: a\r\nContent-Length: 8000000\r\n\r\n")
		answered(t, conn)
		_, err := conn.Write(make([]byte, 8_000_000))
		h.Check(t, err)
	})
}

func FuzzBrief(f *testing.F) {
	for request := range conversations() {
		f.Add(request)
	}
	f.Fuzz(func(t *testing.T, request string) {
		synctest.Test(t, func(t *testing.T) {
			l, _ := server(brief).listen(t, maxConnections)
			replies := converse(l, request)
			if _, err := summary(http.MethodGet, replies); err != nil && !strings.Contains(request, http.MethodHead) {
				t.Errorf("%q is not HTTP: %v", replies, err)
			}
			synctest.Wait()
			got, err := summary(http.MethodGet, converse(l, plainRequest))
			h.Check(t, err)
			h.Equal(t, "the next client's reply", got, "200 /")
		})
	})
}

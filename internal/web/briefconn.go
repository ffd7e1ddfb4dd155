package web

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/certloop/certloop/internal/wait"
)

const (
	maxBriefBody = 256 << 10 // as sent, with any chunks' framing
	maxLinger    = 64 << 20  // of a refused body, which is read and dropped
	lingerTime   = 500 * time.Millisecond
)

var errTooLong = errors.New("the request is too long")

// briefConn is a connection with at most one request under way.
type briefConn struct {
	wire  rationed
	in    *bufio.Reader
	reply briefReply
	began time.Time // zero before the first request
}

// rationed reads up to a count of bytes and a time. It sets a timer only if it has to read.
type rationed struct {
	conn  net.Conn
	left  int
	until time.Time
}

func (r *rationed) Read(p []byte) (n int, err error) {
	if r.left == 0 {
		return 0, errTooLong
	}
	if err = r.conn.SetReadDeadline(r.until); err == nil {
		n, err = r.conn.Read(p[:min(len(p), r.left)])
		r.left -= n
	}
	return n, err
}

func newBriefConn(stopping <-chan struct{}) *briefConn {
	return &briefConn{in: bufio.NewReader(nil), reply: briefReply{header: http.Header{}, out: bufio.NewWriter(nil), stopping: stopping}}
}

// attach forgets the previous connection.
func (c *briefConn) attach(conn net.Conn) {
	c.wire, c.began = rationed{conn: conn}, time.Time{}
	c.in.Reset(&c.wire)
	c.reply.out.Reset(conn)
}

// await reports whether a request has begun in time. The first one's time counts from the connection's start.
func (c *briefConn) await() bool {
	now, first, patience := time.Now(), c.began.IsZero(), idleTimeout
	if first {
		patience = headerTimeout
	}
	c.wire.left, c.wire.until = maxHeaderBytes-c.in.Buffered(), now.Add(patience)
	// RFC 9112, section 2.2: some clients send an empty line after a body.
	b, err := c.in.ReadByte()
	for err == nil && (b == '\r' || b == '\n') {
		b, err = c.in.ReadByte()
	}
	if !first {
		now = time.Now()
	}
	c.began = now
	return err == nil && c.in.UnreadByte() == nil
}

// readHead returns the request, or refuses it and returns nil.
func (c *briefConn) readHead() *http.Request {
	c.wire.until = c.began.Add(headerTimeout)
	r, err := http.ReadRequest(c.in)
	status := http.StatusBadRequest
	switch {
	case err != nil && c.wire.left == 0:
		status = http.StatusRequestHeaderFieldsTooLarge
	case err != nil && !time.Now().Before(c.wire.until):
		return nil
	case err == nil && r.ProtoMajor != 1:
		status = http.StatusHTTPVersionNotSupported
	case err == nil && wellFormed(r):
		return r
	}
	c.answer(&http.Request{Close: true, ContentLength: -1, Body: http.NoBody}, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "0")
		w.WriteHeader(status)
	}))
	return nil
}

// wellFormed refuses what the parser leaves to the server, such as "Content-Length :", on which a proxy may differ.
func wellFormed(r *http.Request) bool {
	for name := range r.Header {
		if !httpguts.ValidHeaderFieldName(name) {
			return false
		}
	}
	return httpguts.ValidHostHeader(r.Host) && (r.Host != "" || !r.ProtoAtLeast(1, 1))
}

// answer reports whether another request may follow.
func (c *briefConn) answer(r *http.Request, h http.Handler) bool {
	c.wire.left, c.wire.until = maxBriefBody, c.began.Add(readTimeout)
	if c.wire.conn.SetWriteDeadline(c.began.Add(writeTimeout)) != nil {
		return false
	}
	w := &c.reply
	w.begin(r)
	h.ServeHTTP(w, r)
	if w.end() != nil {
		return false
	}
	if w.body.unread {
		// Closing with input unread resets the connection, and the client might lose the reply.
		c.wire.left, c.wire.until = maxLinger, wait.Earlier(c.wire.until, time.Now().Add(lingerTime))
		_, _ = io.Copy(io.Discard, &c.wire)
	}
	return !w.last
}

package web

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// briefReply is ServeBrief's http.ResponseWriter. One serves all requests of a connection.
type briefReply struct {
	header   http.Header
	out      *bufio.Writer
	stopping <-chan struct{} // closed once the server is

	body     watchedBody // the request's
	started  bool
	bodiless bool
	last     bool  // on this connection
	owed     int64 // bytes of the announced length
}

// watchedBody notes whether it has been read to its end, which is where the next request begins.
type watchedBody struct {
	io.ReadCloser
	unread bool
	invite *bufio.Writer // set while the client waits to be asked for it
}

func (b *watchedBody) Read(p []byte) (int, error) {
	if out := b.invite; out != nil {
		b.invite = nil
		_, _ = out.WriteString("HTTP/1.1 100 Continue\r\n\r\n")
		if err := out.Flush(); err != nil {
			return 0, err
		}
	}
	n, err := b.ReadCloser.Read(p)
	b.unread = !errors.Is(err, io.EOF)
	return n, err
}

func (w *briefReply) begin(r *http.Request) {
	clear(w.header)
	*w = briefReply{
		header: w.header, out: w.out, stopping: w.stopping,
		body: watchedBody{ReadCloser: r.Body, unread: r.ContentLength != 0}, bodiless: r.Method == http.MethodHead,
		// Chunks may have come with a Content-Length, which a proxy may have believed (RFC 9112, section 6.1).
		last: r.Close || !r.ProtoAtLeast(1, 1) || r.ContentLength < 0,
	}
	if r.Body = &w.body; w.body.unread && r.ProtoAtLeast(1, 1) && strings.EqualFold(r.Header.Get("Expect"), "100-continue") {
		w.body.invite = w.out
	}
}

func (w *briefReply) Header() http.Header { return w.header }

func (w *briefReply) WriteHeader(status int) {
	if w.started {
		return
	}
	w.started, w.bodiless = true, w.bodiless || status == http.StatusNotModified || status == http.StatusNoContent
	select {
	case <-w.stopping:
		w.last = true
	default:
	}
	w.body.invite = nil
	var err error
	if !w.bodiless {
		w.owed, err = strconv.ParseInt(w.header.Get("Content-Length"), 10, 64)
	}
	b := strconv.AppendInt(append(w.out.AvailableBuffer(), "HTTP/1.1 "...), int64(status), 10)
	b = append(append(append(b, ' '), http.StatusText(status)...), "\r\nDate: "...)
	b = append(time.Now().UTC().AppendFormat(b, http.TimeFormat), "\r\n"...)
	if w.last = w.last || w.body.unread || err != nil; w.last {
		b = append(b, "Connection: close\r\n"...)
	}
	// The writer keeps an error for end.
	_, _ = w.out.Write(b)
	_ = w.header.Write(w.out)
	_, _ = w.out.WriteString("\r\n")
}

func (w *briefReply) Write(p []byte) (int, error) {
	if w.WriteHeader(http.StatusOK); w.bodiless {
		return len(p), nil
	}
	w.owed -= int64(len(p))
	return w.out.Write(p)
}

func (w *briefReply) end() error {
	w.WriteHeader(http.StatusOK)
	w.last = w.last || w.owed != 0
	return w.out.Flush()
}

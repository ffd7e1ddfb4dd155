package web

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"runtime/debug"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"github.com/certloop/certloop/internal/conns"
)

const spareWorkers = 64

// ServeBrief is Serve for OCSP responders, whose work for a request is less than that of http.Server's own.
// It has net/http's parser and Serve's limits, but no TLS, and it does not watch the connection while h runs.
// So a request's context ends only with the server. A reply without Content-Length ends the connection.
func ServeBrief(ctx context.Context, l net.Listener, h http.Handler, log *slog.Logger) {
	serveBrief(ctx, l, maxConnections, h, log)
}

func serveBrief(ctx context.Context, l net.Listener, limit int, h http.Handler, log *slog.Logger) {
	requests, hurry := context.WithCancel(context.WithoutCancel(ctx))
	defer hurry()
	crowd := newCrowd(limit)
	serve := func(c *briefConn, conn net.Conn) {
		defer crowd.note(conn, http.StateClosed)
		defer conn.Close()
		defer func() {
			if cause := recover(); cause != nil {
				log.Error("a request has failed", "panic", cause, "stack", string(debug.Stack()))
			}
		}()
		for c.attach(conn); c.await(); {
			r := c.readHead()
			if r == nil {
				return
			}
			if crowd.note(conn, http.StateActive); !c.answer(r.WithContext(requests), h) {
				return
			}
			if crowd.note(conn, http.StateIdle); ctx.Err() != nil {
				return
			}
		}
	}
	// Most clients ask once. A worker that stays for the next saves it buffers and the growing of a stack.
	var workers sync.WaitGroup
	next, stay := make(chan net.Conn), make(chan struct{}, spareWorkers)
	for conn := range conns.Accepted(ctx, netutil.LimitListener(l, limit)) {
		crowd.note(conn, http.StateNew)
		select {
		case next <- conn:
			continue
		default:
		}
		workers.Go(func() {
			for c := newBriefConn(ctx.Done()); conn != nil; <-stay {
				serve(c, conn)
				select {
				case stay <- struct{}{}:
					conn = <-next
				default:
					return
				}
			}
		})
	}
	close(next)
	crowd.dismiss(false)
	defer time.AfterFunc(shutdownGrace, hurry).Stop()
	defer time.AfterFunc(shutdownGrace+time.Second, func() { crowd.dismiss(true) }).Stop()
	workers.Wait()
}

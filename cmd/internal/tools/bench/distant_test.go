package bench

import (
	"context"
	"net"
	"net/url"
	"sync"
	"testing"
	"time"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	"github.com/certloop/certloop/internal/conns"
	h "github.com/certloop/certloop/internal/harness"
)

const (
	roundTrip = 100 * time.Millisecond

	// A first issuance cannot do with fewer requests in a row: the directory, a nonce, the account, the order,
	// its authorizations, the challenges, the authorizations again, the CSR, the order again, and the certificate.
	requestsInARow = 10
)

// BenchmarkDistant measures a first issuance from a CA that is a round trip away.
func BenchmarkDistant(b *testing.B) {
	l := startLab(b, lab.PebbleOptions{OCSP: true})
	directory, err := url.Parse(l.DirectoryURL)
	h.Check(b, err)
	directory.Host = delayLine(b, directory.Host, roundTrip/2)
	l.DirectoryURL = directory.String()

	for _, size := range []struct {
		names int
		work  string
		ratio float64
	}{{1, "issuance with 100 ms to the CA, 1 name", 1.25}, {10, "issuance with 100 ms to the CA, 10 names", 1.5}} {
		ours, peers := raceClients(b, l, size.names, 2*issuanceBudget)
		report(b, row{size.work, seconds, median(ours.took), "ten round trips", requestsInARow * roundTrip.Seconds(), atMost(size.ratio).ofPeer()})
		for _, peer := range peers {
			report(b, row{size.work, seconds, median(ours.took), peer.name, median(peer.took), target{}})
		}
	}
}

// delayLine returns an address that leads to server, with every byte held for delay in each direction.
func delayLine(b *testing.B, server string, delay time.Duration) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	h.Check(b, err)
	h.Background(b, func(ctx context.Context) {
		conns.Serve(ctx, listener, 256, func(near net.Conn, _ func()) {
			far, err := net.DialTimeout("tcp", server, time.Second)
			if err != nil {
				return // the client reports it
			}
			var wg sync.WaitGroup
			wg.Go(func() { copyLate(far, near, delay) })
			copyLate(near, far, delay)
			wg.Wait()
		})
	})
	return listener.Addr().String()
}

// copyLate copies until from ends, and then closes to. Bytes do not wait for those before them to arrive.
func copyLate(to, from net.Conn, delay time.Duration) {
	type packet struct {
		data []byte
		due  time.Time
	}
	underWay := make(chan packet, 1024)
	go func() {
		defer close(underWay)
		for {
			data := make([]byte, 16<<10)
			n, err := from.Read(data)
			if err != nil {
				return
			}
			underWay <- packet{data[:n], time.Now().Add(delay)}
		}
	}()
	for p := range underWay {
		time.Sleep(time.Until(p.due))
		_, _ = to.Write(p.data) // the other direction notices a closed connection
	}
	_ = to.Close()
}

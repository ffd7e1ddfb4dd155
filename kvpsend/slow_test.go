package kvpsend

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func TestSlowClientsHoldNoListener(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		own, sender := testpki.Must(NewKey(testpki.NewKey())), testpki.Must(NewKey(testpki.NewKey()))
		links, calls, long := h.NewPipes(), h.NewPipes(), strings.Repeat(" ", 1000)
		h.Background(t, func(ctx context.Context) {
			NewReceiver(zone).ServeTLS(ctx, links, own, []string{sender.Fingerprint()}, slog.New(slog.DiscardHandler))
		})
		h.Background(t, func(ctx context.Context) { new(Sender).ServeCalls(ctx, calls) })
		h.Equal(t, "silence on the link", links.Tolerates("", ""), handshakeTimeout)
		h.Equal(t, "a slow handshake", links.Tolerates("\x16\x03\x01\x10\x00", long), handshakeTimeout)
		h.Equal(t, "silence on the socket", calls.Tolerates("", ""), sendTimeout)
		h.Equal(t, "a slow call", calls.Tolerates("\x00\x00\x10\x00", long), sendTimeout)

		crowd := func() {
			for range 2 * maxHandshakes {
				links.Dial()
			}
		}
		crowd()
		conn := tls.Client(links.Dial(), sender.config(own.Fingerprint()))
		h.Equal(t, "among silent strangers, the zone", testpki.Must(receive[report](conn, time.Second)).Zone, zone)
		crowd()
		h.Check(t, send(conn, &update{Snapshot: true, To: at(1)}))
		h.Equal(t, "the link outlasts them", testpki.Must(receive[report](conn, time.Second)).Holds, true)
	})
}

// emptySource counts snapshots, and has no history.
type emptySource struct {
	Source
	snapshots atomic.Int32
}

func (s *emptySource) Snapshot(context.Context) ([]Record, Position, error) {
	s.snapshots.Add(1)
	time.Sleep(time.Millisecond)
	return nil, at(1), nil
}

func (*emptySource) Changes(context.Context, Position, int) ([]Change, bool, error) {
	return nil, false, nil
}
func (*emptySource) NoteLease(context.Context, Lease) error         { return nil }
func (*emptySource) Leases(context.Context) (int64, []Lease, error) { return 1, nil, nil }

func TestForgetfulNameServerDoesNotLoadTheDatabase(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := new(emptySource)
		dial := func(context.Context) (net.Conn, error) {
			near, far := net.Pipe()
			go func() {
				for send(far, &report{Version: protocolVersion, Zone: zone}) == nil {
					_, _ = receive[update](far, time.Minute)
				}
			}()
			return near, nil
		}
		h.Background(t, testpki.Must(NewSender(SenderOptions{Zone: zone, Source: source, Peers: []Peer{{ID: "a", Dial: dial}}})).Run)
		time.Sleep(10 * time.Second)
		if n := source.snapshots.Load(); n < 5 || n > 25 {
			t.Fatalf("%d snapshots in ten seconds, want about one a second", n)
		}
	})
}

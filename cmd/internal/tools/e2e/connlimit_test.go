package e2e

import (
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/internal/testpki"
)

func TestConnectionsFromOneAddress(t *testing.T) {
	t.Parallel()
	const limit = "address_connection_limit = 3"
	for _, role := range []string{"api", "dns"} {
		s := newService(t)
		h.Write(t, s.Config, strings.Replace(string(h.Read(t, s.Config)), "["+role+"]", "["+role+"]\n"+limit, 1))
		s.Start()
		address := map[string]string{"api": strings.TrimPrefix(s.url, "http://"), "dns": s.dns}[role]
		var open []net.Conn
		for range 4 {
			conn := testpki.Must(net.Dial("tcp", address))
			defer conn.Close()
			open = append(open, conn)
		}
		s.AwaitOutput(`msg="an address is at its limit of connections" from=127.0.0.1/32 limit=3`)
		closed := 0
		for _, conn := range open {
			h.Check(t, conn.SetReadDeadline(time.Now().Add(50*time.Millisecond)))
			if _, err := io.ReadAll(conn); !errors.Is(err, os.ErrDeadlineExceeded) {
				closed++
			}
		}
		h.Equal(t, role+" has made room", closed > 0, true)
		h.Get(t, s.url+"/health")
	}
}

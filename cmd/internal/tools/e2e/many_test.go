package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/certloop/certloop/cmd/internal/tools/lab"
	h "github.com/certloop/certloop/internal/harness"
)

func TestManyCertificatesTakeTurnsAtTheCA(t *testing.T) {
	t.Parallel()
	const certificates, atATime = 40, 16
	w := newWorld(t, lab.PebbleOptions{})
	var sections []string
	for n := range certificates {
		sections = append(sections, certificate(fmt.Sprint("c", n), fmt.Sprintf(`["n%d.{installation}"]`, n)))
	}
	w.configure(sections...)
	w.once(0)
	w.expectIssued(certificates, certificates)
	h.Equal(t, "reads of a new account's order list", w.ca.count(listPath), 0)

	w.ca.mu.Lock()
	defer w.ca.mu.Unlock()
	open := 0
	for _, r := range w.ca.requests {
		if r.path == newOrderPath && r.status == http.StatusCreated {
			open++
		} else if strings.HasPrefix(r.path, finalizePath) && r.status == http.StatusOK {
			open--
		}
		if open > atATime {
			t.Fatalf("%d orders are open at once", open)
		}
	}
}

package agent_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/certloop/certloop/acme"
	h "github.com/certloop/certloop/internal/harness"
	"github.com/certloop/certloop/state"
)

type stuckPublisher struct{ noPublisher }

func (stuckPublisher) Publish(ctx context.Context, _ []state.Token) error {
	<-ctx.Done()
	return ctx.Err()
}

func TestStuckOrdersHoldUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		plans := map[string]plan{}
		for n := range 20 {
			plans[fmt.Sprint("n", n, ".test")] = plan{life: 90 * day}
		}
		s := simulate(t, plans)
		time.Sleep(time.Minute)
		s.stop()
		for n := range s.options.Certificates[1:] {
			s.options.Certificates[n+1].Publisher = stuckPublisher{}
			s.options.Certificates[n+1].KeyType = acme.ECDSAP384
		}
		s.start()
		time.Sleep(time.Second)
		start := time.Now()
		h.Check(t, s.agent.Renew(t.Context(), s.options.Certificates[0].Name))
		h.Equal(t, "it waited for one turn at most", time.Since(start) < 35*time.Second, true)
	})
}

package readback

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	connectTimeout = 5 * time.Second
	maxAddresses   = 8

	reloadPatience = 3 * time.Second
	redialPause    = 100 * time.Millisecond
)

// connectError is a connection that could not be made.
type connectError struct{ error }

func (e connectError) Unwrap() error { return e.error }

func connect(ctx context.Context, address netip.Addr, port string) (net.Conn, error) {
	dialer := net.Dialer{Timeout: connectTimeout}
	conn, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(address.String(), port))
	if err != nil {
		return nil, connectError{err}
	}
	return conn, nil
}

// lookAt looks for a token at one address.
type lookAt func(ctx context.Context, token state.Token, address netip.Addr, port string) error

// atEachAddress looks at all of a domain's addresses, since the CA may pick any.
func (r Reader) atEachAddress(ctx context.Context, token state.Token, port string, look lookAt) error {
	addresses, err := r.addresses(ctx, token.Domain)
	if err != nil {
		return err
	}
	if r.PublicCA {
		public := slices.DeleteFunc(slices.Clone(addresses), isPrivate)
		if len(public) == 0 {
			return fmt.Errorf("%w: here %s is at %s, which a public CA cannot reach; unless that is split DNS, validation will fail", ErrCannotLook, token.Domain, addresses[0])
		}
		addresses = public
	}
	outcomes := make([]outcome, len(addresses))
	var wg sync.WaitGroup
	for n, address := range addresses {
		wg.Go(func() { outcomes[n] = outcome{address, isOwn(address), lookPatiently(ctx, token, address, port, look)} })
	}
	wg.Wait()
	return verdict(outcomes)
}

// lookPatiently looks for a probe again while this machine refuses the connection: a reload command may return before
// its server listens. A real token gets one look, which must end before the CA's validation does.
func lookPatiently(ctx context.Context, token state.Token, address netip.Addr, port string, look lookAt) error {
	for start := time.Now(); ; {
		err := look(ctx, token, address, port)
		mayBeReloading := token.Probe && errors.Is(err, syscall.ECONNREFUSED) && isOwn(address)
		if !mayBeReloading || time.Since(start) > reloadPatience || wait.For(ctx, redialPause) != nil {
			return err
		}
	}
}

// outcome is a look at one address.
type outcome struct {
	address netip.Addr
	own     bool // the address is this machine's, so no NAT stands in the way
	err     error
}

// verdict sums up the addresses. A wrong answer from any of them can fail a validation. An address that does not
// answer is passed over if another does, as a CA falls back from IPv6 to IPv4.
func verdict(outcomes []outcome) error {
	var silent []outcome
	for _, o := range outcomes {
		if _, unreachable := errors.AsType[connectError](o.err); unreachable {
			silent = append(silent, o)
		} else if o.err != nil {
			return fmt.Errorf("at %s: %w", o.address, o.err)
		}
	}
	if len(silent) < len(outcomes) {
		return nil
	}
	for _, o := range silent {
		if !o.own {
			return fmt.Errorf("%w: %w", ErrNoAnswer, o.err)
		}
	}
	return fmt.Errorf("nothing answers on this machine: %w", silent[0].err)
}

func isPrivate(a netip.Addr) bool {
	carrierNAT := netip.MustParsePrefix("100.64.0.0/10")
	return !a.IsGlobalUnicast() || a.IsPrivate() || carrierNAT.Contains(a)
}

func isOwn(a netip.Addr) bool {
	assigned, _ := net.InterfaceAddrs() // without them, no address counts as this machine's
	return slices.ContainsFunc(assigned, func(own net.Addr) bool {
		prefix, err := netip.ParsePrefix(own.String())
		return err == nil && prefix.Addr() == a
	})
}

package agent

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

const (
	addressCheck  = time.Minute
	addressResend = 24 * time.Hour // in case the service has lost them
	maxAddresses  = 16
)

// keepAddresses tells the service the device's addresses whenever they change.
func (t *tokenService) keepAddresses(ctx context.Context) {
	var resend time.Time
	var failed retry
	for {
		now := wait.Now()
		force := failed.failures > 0 || resend.Sub(now).Abs() > addressResend || now.After(resend)
		err := t.sendAddresses(ctx, force)
		pause := addressCheck
		failed.note(err, now)
		if err != nil && ctx.Err() == nil {
			pause = failed.at.Sub(now)
			t.log.Warn("could not update the device's addresses; will try again", "error", err)
		} else if force {
			resend = now.Add(addressResend)
		}
		if wait.For(ctx, pause) != nil {
			return
		}
	}
}

// sendAddresses sends the addresses if they have changed, or with force in any case.
func (t *tokenService) sendAddresses(ctx context.Context, force bool) error {
	configured := len(t.Addresses)+len(t.Interfaces) > 0
	if i, _ := t.dir.Installation(); !configured && !i.Addressed {
		return nil
	}
	addresses, err := t.currentAddresses()
	if err != nil || !force && slices.Equal(addresses, *cmp.Or(t.sent.Load(), new([]netip.Addr))) {
		return err
	}
	mark := func(addressed bool) error {
		return t.edit(ctx, func(i *state.Installation) error {
			i.Addressed = addressed
			return nil
		})
	}
	if err := mark(true); err != nil {
		return err
	}
	secret, err := t.secret(ctx)
	if err == nil {
		err = t.client.SetAddresses(ctx, secret, addresses)
	}
	if err != nil {
		return fmt.Errorf("set the device's addresses: %w", err)
	}
	t.sent.Store(&addresses)
	return mark(configured)
}

func (t *tokenService) currentAddresses() ([]netip.Addr, error) {
	addresses := slices.Clone(t.Addresses)
	for _, name := range t.Interfaces {
		var assigned []net.Addr
		device, err := net.InterfaceByName(name)
		if err == nil {
			assigned, err = device.Addrs()
		}
		if err != nil {
			return nil, fmt.Errorf("read the addresses of %s: %w", name, err)
		}
		for _, a := range assigned {
			if p, err := netip.ParsePrefix(a.String()); err == nil && !p.Addr().IsLinkLocalUnicast() {
				addresses = append(addresses, p.Addr())
			}
		}
	}
	slices.SortFunc(addresses, netip.Addr.Compare)
	addresses = slices.Compact(addresses)
	return addresses[:min(len(addresses), maxAddresses)], nil
}

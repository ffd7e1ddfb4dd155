package agent

import (
	"context"
	"fmt"
	"time"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/internal/wait"
)

// tendDANE looks after the TLSA records, once the servers have been told of any new certificate.
// It returns the time of its next work, if that is before next.
func (k *keeper) tendDANE(ctx context.Context, next time.Time) (time.Time, error) {
	if k.config.DANE == nil || k.watcher.live == nil {
		return next, nil
	}
	err := k.withRequest(ctx, func(req acme.Request) error {
		at, err := k.issuer.TendDANE(ctx, req, k.servedSerial())
		if !at.IsZero() {
			next = wait.Earlier(next, at)
		}
		return err
	})
	if ctx.Err() != nil {
		return next, nil
	}
	if said := fmt.Sprint(err); said != k.daneLogged {
		k.daneLogged = said
		if err != nil {
			k.log.Error("the TLSA records need attention", "error", err)
		}
	}
	return next, err
}

// servedSerial is the live certificate's, if every server has been told of it, and each that has a Verify presents it.
func (k *keeper) servedSerial() string {
	serial := k.watcher.serial()
	stored, err := k.files.Deployment()
	if err != nil {
		return ""
	}
	for _, t := range k.config.Deploy {
		look := stored.Looks[t.Name]
		unseen := t.Verify.Address != "" && (look.Serial != serial || look.Error != "")
		if stored.Targets[t.Name].Serial != serial || unseen {
			return ""
		}
	}
	return serial
}

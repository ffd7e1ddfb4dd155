package agent

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/certloop/certloop/internal/deploy"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/state"
)

// deploy tells the servers about the live certificate, unless they have been told.
func (k *keeper) deploy(ctx context.Context) error {
	if k.live == nil || len(k.Reload.Args) == 0 {
		return nil
	}
	last, err := k.files.Deployment()
	serial := pki.Serial(k.live.Leaf())
	if err != nil || last.Serial == serial {
		return err
	}
	domains := strings.Join(k.live.Leaf().DNSNames, " ")
	err = deploy.Command(k.Reload).Run(ctx,
		"CERTLOOP_NAME="+k.Name, "CERTLOOP_LIVE="+k.files.LivePath(), "CERTLOOP_DOMAINS="+domains, "CERTLOOP_SERIAL="+serial,
		"RENEWED_LINEAGE="+k.files.LivePath(), "RENEWED_DOMAINS="+domains)
	if err != nil {
		last.Error = "reload: " + err.Error()
		return errors.Join(fmt.Errorf("reload: %w", err), k.files.SaveDeployment(last))
	}
	k.log.Info("reloaded", "command", k.Reload.Args[0])
	return k.files.SaveDeployment(state.Deployment{Serial: serial})
}

package service

import (
	"strings"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/server"
	"github.com/certloop/certloop/internal/dnsname"
)

// readFleet reads the keys of [api] that are about the fleet as a whole.
func readFleet(t *config.Table, a *server.API, zone string) {
	a.ReservedNames = config.List(t, "reserved_names", func(written string) (string, error) {
		name, err := dnsname.Owner(strings.TrimSpace(written))
		if err != nil || dnsname.Within(name, zone) {
			return name, err
		}
		return name + "." + zone, nil
	})
	budget := t.Table("budget")
	if budget == nil {
		return
	}
	a.Budget.Zone = budget.Int("zone", 0, 1, 1e7)
	a.Budget.Installation = budget.Int("installation", 0, 1, 1e4)
	if !budget.Has("installation") {
		budget.Require("zone", "zone = 40, the first issuances in a week")
	}
}

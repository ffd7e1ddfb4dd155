//go:build faults

package dnsclient

import (
	"cmp"
	"os"
)

// resolvConf obeys CERTLOOP_RESOLV_CONF, so that a test whose configuration names no resolver cannot reach the machine's.
func resolvConf() string { return cmp.Or(os.Getenv("CERTLOOP_RESOLV_CONF"), "/etc/resolv.conf") }

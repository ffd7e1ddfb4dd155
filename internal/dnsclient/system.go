//go:build !faults

package dnsclient

func resolvConf() string { return "/etc/resolv.conf" }

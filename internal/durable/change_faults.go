//go:build faults

package durable

import (
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
)

var changes atomic.Int64

// change obeys CERTLOOP_FAULT, which is a kind of fault and the number of the change to spoil:
//
//	lost N      it fails, and has not happened
//	stored N    it fails, but has happened
//	full N      it and all later ones fail, as on a full disk
//	readonly N  likewise, as on a read-only one
//	kill N      the process is killed just before it
//	killed N    the process is killed just after it
//
// The writes of a Trial change nothing that lasts, and are not counted.
func change(path string, do func() error) error {
	if strings.Contains(path, tempPrefix) {
		return do()
	}
	var kind string
	var at int64
	if _, err := fmt.Sscan(os.Getenv("CERTLOOP_FAULT"), &kind, &at); err != nil {
		return do()
	}
	lasting := kind == "full" || kind == "readonly"
	if n := changes.Add(1); n < at || n > at && !lasting {
		return do()
	}
	fmt.Fprintln(os.Stderr, "injected fault:", kind, path)
	if kind == "stored" || kind == "killed" {
		if err := do(); err != nil {
			return err
		}
	}
	switch {
	case strings.HasPrefix(kind, "kill"):
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
		select {}
	case kind == "full":
		return syscall.ENOSPC
	case kind == "readonly":
		return syscall.EROFS
	}
	return syscall.EIO
}

//go:build !faults

package durable

// change makes the one step after which a change to path shows. Builds with the tag "faults" can break it.
func change(_ string, do func() error) error { return do() }

package bundle

import "github.com/certloop/certloop/acme/deploy"

// CheckFile returns the error that writing the bundle's file would meet, and changes nothing.
func (b Bundle) CheckFile() error { return deploy.File{Path: b.Path, Access: b.Access}.Check() }

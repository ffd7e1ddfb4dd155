//go:build !linux

package bounded

func newBuffer(size int64) []byte { return make([]byte, size) }

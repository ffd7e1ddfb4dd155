package bounded

import "syscall"

// newBuffer asks for huge pages if the size is large: page faults are half the cost of loading a large CRL.
func newBuffer(size int64) []byte {
	data := make([]byte, size)
	if size >= 4<<20 {
		_ = syscall.Madvise(data, syscall.MADV_HUGEPAGE) // only advice
	}
	return data
}

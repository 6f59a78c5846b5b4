package hugepages

import (
	"syscall"
	"unsafe"
)

// Advise asks for huge pages under a large table, which spares most lookups a TLB miss.
func Advise[T any](table []T) {
	const (
		hugePage     = 2 << 20
		madvCollapse = 25 // at once, where the kernel is 6.1 or later
	)
	all := unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(table))), uintptr(len(table))*unsafe.Sizeof(table[0]))
	skip := int(-uintptr(unsafe.Pointer(unsafe.SliceData(table))) & (hugePage - 1))
	if size := (len(all) - skip) &^ (hugePage - 1); size > 0 {
		// Small pages work too, so a refusal is no error.
		_ = syscall.Madvise(all[skip:skip+size], syscall.MADV_HUGEPAGE)
		_ = syscall.Madvise(all[skip:skip+size], madvCollapse)
	}
}

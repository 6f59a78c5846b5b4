package store

import (
	"syscall"

	"go.etcd.io/bbolt"
)

// releasePages lets go of the pages that a long scan has mapped, which would count as the relay's memory.
func releasePages(tx *bbolt.Tx) {
	_, _, _ = syscall.Syscall(syscall.SYS_MADVISE, tx.DB().Info().Data, uintptr(tx.Size()), syscall.MADV_DONTNEED)
}

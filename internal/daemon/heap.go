//go:build linux && cgo

package daemon

import (
	"os"
	"runtime"
	"syscall"
	"unsafe"
)

var onTheHeap []byte

// clearLowAddresses starts the program again if Go, which picks at random, has put its heap in the first
// 512 GB. DPDK wants that range, and many IOMMUs reach no further. About one start in a hundred needs this.
func clearLowAddresses() {
	const again = "SOFTWIRED_STARTED_AGAIN"
	onTheHeap = make([]byte, 1)
	if runtime.GOARCH == "amd64" && uint64(uintptr(unsafe.Pointer(&onTheHeap[0]))) < 1<<39 && os.Getenv(again) == "" {
		if self, err := os.Executable(); err == nil {
			_ = syscall.Exec(self, os.Args, append(os.Environ(), again+"=1")) // if it fails, DPDK may still find room
		}
	}
}

//go:build !cgo || !linux

package dpdk

// Version returns "", since this build has no DPDK.
func Version() string { return "" }

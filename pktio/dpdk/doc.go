// Package dpdk is a thin binding to the system's DPDK: just enough to start it, open Ethernet
// devices, and move bursts. It is the only cgo in the program; without cgo, it has no Open.
package dpdk

import "softwired/pktio"

// Options say what to open.
type Options struct {
	Devices      []Device
	Workers      int   // one queue pair on each device for each; fewer if a device has fewer queues
	ControlCores []int // where DPDK's own threads run
	EALArgs      []string

	// Notice is told of each fallback, and Debug of each line that DPDK logs.
	Notice, Debug func(string)
}

// A Device is an Ethernet device to open.
type Device struct {
	// A PCI address or a virtual device, with any driver arguments after commas; or a kernel's interface.
	Spec  string
	Ports pktio.Port // that it serves
	MTU   int
	MACs  [][6]byte // to receive for, if not just its own

	Links pktio.LinkSet // that it serves
	VLANs []int

	// In place of Spec, a bond of several.
	Members []string
	Bond    pktio.Bond
}

// Details are what a device says of itself beyond its DeviceState.
type Details struct {
	Problem string            // why it is out of service, if it is
	Members []Member          // of a bond
	Stats   map[string]uint64 // the driver's own counters, but for those that are zero
}

// A Member is one device of a bond.
type Member struct {
	Name   string
	Up     bool
	Active bool // it carries traffic
	Mbps   int

	Problem string // why it is out of service, if that is more than a link that is down
}

// A DeviceError is a failure to open one of the Options' devices.
type DeviceError struct {
	Device  int
	Problem string
}

func (e *DeviceError) Error() string { return e.Problem }

// DeviceState is what a device says of itself.
type DeviceState struct {
	Driver   string
	MAC      [6]byte
	Up       bool
	Mbps     int
	Missed   uint64 // frames lost because a receive ring was full
	NoBuffer uint64 // times that the driver found no mbuf
	RxErrors uint64
	TxErrors uint64
}

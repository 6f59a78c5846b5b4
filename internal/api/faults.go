package api

// A FaultKind is a label of the metric softwired_fault.
type FaultKind string

// The kinds of fault.
const (
	FaultDiskFull       FaultKind = "disk_full"
	FaultStore          FaultKind = "store"
	FaultEtcdFull       FaultKind = "etcd_full"
	FaultPoolFull       FaultKind = "pool_full"
	FaultUnusedBindings FaultKind = "unused_bindings"
	FaultClock          FaultKind = "clock"
	FaultHistory        FaultKind = "history"
	FaultLog            FaultKind = "log"
	FaultHostInterface  FaultKind = "host_interface"
	FaultConfigDiffers  FaultKind = "config_differs"
	FaultConfigHeld     FaultKind = "config_held"
	FaultAPI            FaultKind = "api"
)

// FaultKinds has them all.
var FaultKinds = []FaultKind{
	FaultDiskFull, FaultStore, FaultEtcdFull, FaultPoolFull, FaultUnusedBindings, FaultClock, FaultHistory, FaultLog,
	FaultHostInterface, FaultConfigDiffers, FaultConfigHeld, FaultAPI,
}

// A Fault is something that a relay forwards in spite of. It is a warning in the status for as long as it lasts.
type Fault struct {
	Kind FaultKind
	Text string // what is wrong, and the fix
}

// Faults are those that hold now.
type Faults []Fault

// With returns the list with one more, unless its text is empty.
func (all Faults) With(kind FaultKind, text string) Faults {
	if text == "" {
		return all
	}
	return append(all, Fault{kind, text})
}

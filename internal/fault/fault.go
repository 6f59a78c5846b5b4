// Package fault names the faults that a relay forwards in spite of. Each is a warning in its status, and a value of one
// metric, for as long as it lasts.
package fault

// A Kind is a label of the metric softwired_fault.
type Kind string

// The kinds.
const (
	DiskFull       Kind = "disk_full"
	Store          Kind = "store"
	EtcdFull       Kind = "etcd_full"
	PoolFull       Kind = "pool_full"
	UnusedBindings Kind = "unused_bindings"
	Clock          Kind = "clock"
	History        Kind = "history"
	Log            Kind = "log"
	HostInterface  Kind = "host_interface"
	ConfigDiffers  Kind = "config_differs"
	API            Kind = "api"
)

// Kinds has them all.
var Kinds = []Kind{
	DiskFull, Store, EtcdFull, PoolFull, UnusedBindings, Clock, History, Log, HostInterface, ConfigDiffers, API,
}

// A Fault is one that holds now.
type Fault struct {
	Kind Kind
	Text string // what is wrong, and the fix
}

// A List is the faults that hold.
type List []Fault

// With returns the list with one more, unless its text is empty.
func (l List) With(kind Kind, text string) List {
	if text == "" {
		return l
	}
	return append(l, Fault{kind, text})
}

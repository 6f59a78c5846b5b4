package api

// CEStatus is the state of a CE. It has what lookup says of its prefix, once it has a softwire.
type CEStatus struct {
	Role      string `json:"role"` // "ce"
	Interface string `json:"interface"`
	Waiting   string `json:"waiting,omitempty"` // for what, while it has no softwire
	*Holder
	PortsInUse   int    `json:"ports_in_use"`
	Sessions     int    `json:"sessions"`
	SharedFlows  uint64 `json:"shared_flows"` // that found every port taken, and shared one
	RefusedFlows uint64 `json:"refused_flows"`

	Received  uint64            `json:"received"`
	Forwarded uint64            `json:"forwarded"`
	Consumed  uint64            `json:"consumed"`
	Held      uint64            `json:"held"`
	Dropped   map[string]uint64 `json:"dropped"`
}

package rig

// The stations of RFC 7599, appendix A. The subscriber has port 1232, and its neighbour 1236.
const (
	Host4, Host6  = "10.2.3.4", "2001:db8:ffff:0:a:203:400:0"
	CE4, CE6      = "192.0.2.18", "2001:db8:12:3400:0:c000:212:34"
	Neighbor6     = "2001:db8:12:3500:0:c000:212:35"
	CE4As6        = "2001:db8:ffff:0:c0:2:1200:0"
	Own4, Own4As6 = "198.51.100.1", "2001:db8:ffff:0:c6:3364:100:0"
)

// The headers of packets between them.
var (
	Down4, Down6 = IP(Host4, CE4), IP(Host6, CE6)
	Up4, Up6     = IP(CE4, Host4), IP(CE6, Host6)
)

// BR6 is the relay's end of the tunnels.
const BR6 = "2001:db8:ffff::1"

// The headers of a tunnel.
var ToCE, FromCE = IP(BR6, CE6), IP(CE6, BR6)

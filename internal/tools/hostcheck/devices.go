package hostcheck

import (
	"slices"

	"softwired/internal/config"
	"softwired/pktio/dpdk"
)

// Devices returns what DPDK must open for a config. Links on different VLANs may share one.
func Devices(c *config.Config) (devices []dpdk.Device) {
	for _, l := range c.Links {
		at := slices.IndexFunc(devices, func(d dpdk.Device) bool {
			return slices.Equal(d.Members, l.Devices) && d.Bond == l.Bond
		})
		if at < 0 {
			at = len(devices)
			devices = append(devices, dpdk.Device{Members: l.Devices, Bond: l.Bond})
		}
		d := &devices[at]
		d.Ports |= l.Carries
		d.Links |= 1 << l.Number
		d.MTU = max(d.MTU, l.MTU)
		if l.MAC != [6]byte{} {
			d.MACs = append(d.MACs, l.MAC)
		}
		if l.VLAN != 0 {
			d.VLANs = append(d.VLANs, l.VLAN)
		}
	}
	for i, d := range devices {
		if d.Bond == "" && len(d.Members) == 1 {
			devices[i].Spec = d.Members[0]
			devices[i].Members = nil
		}
	}
	return devices
}

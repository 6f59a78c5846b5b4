//go:build cgo && linux

package dpdk

import (
	"fmt"
	"slices"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
)

// An AF_XDP socket gets the frames of one of the kernel's queues, and what comes on any other goes to the kernel
// uncounted. So the interface must have exactly as many queues as there are workers.

// planXDP gives each AF_XDP device its number of queues, and puts a packet socket in the place of one that cannot work.
func (r *Runtime) planXDP() {
	r.Devices = slices.Clone(r.Devices)
	for i := range r.Devices {
		d := &r.Devices[i]
		d.Members = slices.Clone(d.Members)
		for j, member := range d.Members {
			if isXDP(member) {
				d.Members[j] = r.withoutXDP(member, "it is in a bond")
			}
		}
		if isXDP(d.Spec) {
			d.Spec = r.xdpSpec(d)
		}
	}
}

func (r *Runtime) withoutXDP(spec, reason string) string {
	iface := kernelInterface(spec)
	r.Notice(fmt.Sprintf("%s gets a packet socket in place of AF_XDP, since %s", iface, reason))
	return iface
}

func (r *Runtime) xdpSpec(d *Device) string {
	iface := kernelInterface(d.Spec)
	channels := channelsOf(iface)
	queues := channels.CombinedCount + channels.RxCount
	switch {
	case iface == "" || isSteered(d.Spec):
		return d.Spec
	case d.MTU > maxXDPMTU:
		return r.withoutXDP(d.Spec, fmt.Sprintf("its mtu is over %d", maxXDPMTU))
	case channels.MaxCombined == 0 && queues > 1:
		return r.withoutXDP(d.Spec, fmt.Sprintf("DPDK's driver would read only one of its %d queues", queues))
	case len(arguments(d.Spec, "queue_count")) > 0:
		return d.Spec
	}
	return fmt.Sprintf("%s,queue_count=%d", d.Spec, min(r.Workers, max(int(channels.MaxCombined), 1)))
}

// isSteered reports whether the operator chose the queues, and so has rules that send the relay's frames there.
func isSteered(spec string) bool {
	return slices.ContainsFunc(arguments(spec, "start_queue"), func(first string) bool { return first != "0" })
}

// channelsOf returns how many queues an interface has, and can have.
func channelsOf(iface string) ethtool.Channels {
	if tool, err := ethtool.NewEthtool(); err == nil {
		defer tool.Close()
		if channels, err := tool.GetChannels(iface); err == nil {
			return channels
		}
	}
	if link, err := netlink.LinkByName(iface); err == nil {
		return ethtool.Channels{RxCount: uint32(link.Attrs().NumRxQueues)}
	}
	return ethtool.Channels{}
}

func setChannels(iface string, channels ethtool.Channels) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	_, err = tool.SetChannels(iface, channels)
	return err
}

// matchChannels gives the interface of an AF_XDP device one queue for each worker, until Close.
func (d *device) matchChannels() error {
	if !isXDP(d.Spec) || isSteered(d.Spec) {
		return nil
	}
	was := channelsOf(d.iface)
	workers := uint32(d.runtime.Workers)
	if max(was.CombinedCount+was.RxCount, 1) == workers {
		return nil
	}
	wanted := was
	wanted.CombinedCount = workers
	wanted.RxCount = 0
	wanted.TxCount = 0
	if err := setChannels(d.iface, wanted); err != nil {
		return fmt.Errorf("AF_XDP needs one queue for each worker, and %s refuses that: %w; "+
			"run ethtool -L %[1]s combined %[3]d, or write device = %[1]q", d.iface, err, workers)
	}
	d.undo = append(d.undo, func() { _ = setChannels(d.iface, was) })
	return nil
}

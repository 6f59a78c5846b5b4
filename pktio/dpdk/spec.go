package dpdk

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"softwired/pktio"
)

// CheckPCI says why DPDK could not use the device at a PCI address, going by the sysfs at root.
func CheckPCI(root, address string) error {
	dir := filepath.Join(root, "bus/pci/devices", address)
	if _, err := os.Stat(dir); err != nil {
		return fmt.Errorf("this machine has no PCI device %s; list its NICs with: dpdk-devbind.py --status", address)
	}
	driver := "no driver"
	if link, err := os.Readlink(filepath.Join(dir, "driver")); err == nil {
		driver = filepath.Base(link)
	}
	// The Mellanox drivers share the device with the kernel's own.
	if !slices.Contains([]string{"vfio-pci", "uio_pci_generic", "igb_uio", "mlx4_core", "mlx5_core"}, driver) {
		return fmt.Errorf("PCI device %s is bound to %s; hand it to DPDK with: modprobe vfio-pci && dpdk-devbind.py "+
			"--bind vfio-pci %[1]s", address, driver)
	}
	return nil
}

// choosePort returns the one of a device's ports that a spec means.
func choosePort(spec string, names []string) (string, error) {
	if len(names) == 1 {
		return names[0], nil
	}
	for _, text := range arguments(spec, "port") {
		index, err := strconv.Atoi(text)
		// The argument counts from 0, and the names from 1.
		suffix := fmt.Sprint(" port ", index+1)
		at := slices.IndexFunc(names, func(name string) bool { return strings.HasSuffix(name, suffix) })
		if err == nil && at >= 0 {
			return names[at], nil
		}
	}
	name, _ := pktio.DeviceName(spec)
	return "", fmt.Errorf(`it has %d ports; choose one, as in "%s,port=0"`, len(names), name)
}

// allowList returns EAL's name for each PCI device among some specs, with the arguments of all that name it.
// Two ports of an mlx4 NIC have one address.
func allowList(specs []string) (list []string) {
	at := map[string]int{}
	for _, spec := range specs {
		name, pci := pktio.DeviceName(spec)
		if !pci {
			continue
		}
		if _, listed := at[name]; !listed {
			at[name] = len(list)
			list = append(list, name)
		}
		if _, more, ok := strings.Cut(spec, ","); ok {
			list[at[name]] += "," + more
		}
	}
	return list
}

var interfaceName = regexp.MustCompile(`^\w[\w.@-]{0,14}$`)

// Interface returns the kernel's interface that a spec uses through a packet socket, if it does.
func Interface(spec string) (name string, ok bool) {
	name, pci := pktio.DeviceName(spec)
	if strings.HasPrefix(name, "net_af_packet") {
		return strings.Join(arguments(spec, "iface"), ""), true
	}
	isDriver := func(prefix string) bool { return strings.HasPrefix(name, prefix) }
	return name, !pci && interfaceName.MatchString(spec) &&
		!slices.ContainsFunc([]string{"net_", "eth_", "virtio_user"}, isDriver)
}

func isXDP(spec string) bool { return strings.HasPrefix(spec, "net_af_xdp") }

// kernelInterface returns the interface that a spec uses through a packet socket or AF_XDP, or "".
func kernelInterface(spec string) string {
	if isXDP(spec) {
		return strings.Join(arguments(spec, "iface"), "")
	}
	if name, isSocket := Interface(spec); isSocket {
		return name
	}
	return ""
}

// arguments returns the values that a spec has for some keys.
func arguments(spec string, keys ...string) (values []string) {
	for argument := range strings.SplitSeq(spec, ",") {
		if key, value, ok := strings.Cut(argument, "="); ok && slices.Contains(keys, key) {
			values = append(values, value)
		}
	}
	return values
}

// socketFrame is the room for a frame in a packet socket. The driver has the kernel put IPv4 fragments
// together, so it must hold more than the MTU.
const socketFrame = 10240

// expand returns the spec that DPDK is given for one that is not a bond.
func expand(spec string, queues int) string {
	iface, isSocket := Interface(spec)
	if isSocket && iface == spec {
		spec = fmt.Sprintf("net_af_packet_%s,iface=%[1]s,qpairs=%d", iface, queues)
	}
	if isSocket && len(arguments(spec, "framesz", "blocksz", "framecnt")) == 0 {
		spec += fmt.Sprintf(",framesz=%d,blocksz=%d,framecnt=1024", socketFrame, 4*socketFrame)
	}
	return spec
}

func (d *Device) isBond() bool { return len(d.Members) > 0 || strings.HasPrefix(d.Spec, "net_bonding") }

// Parts returns the specs of a bond's members, or else just d's own.
func (d *Device) Parts() []string {
	switch {
	case !d.isBond():
		return []string{d.Spec}
	case len(d.Members) > 0:
		return d.Members
	}
	return arguments(d.Spec, "member", "slave")
}

package dpdk

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

var pciAddress = regexp.MustCompile(`^([[:xdigit:]]{4,}:)?[[:xdigit:]]{2}:[[:xdigit:]]{2}\.[0-7]$`)

// Name returns DPDK's name for the device that spec describes, and whether it is on the PCI bus.
func Name(spec string) (name string, pci bool) {
	name, _, _ = strings.Cut(spec, ",")
	m := pciAddress.FindStringSubmatch(name)
	switch {
	case m == nil:
		return name, false
	case m[1] == "":
		name = "0000:" + name
	}
	return strings.ToLower(name), true
}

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
		return fmt.Errorf("PCI device %s is bound to %s; hand it to DPDK with: modprobe vfio-pci && dpdk-devbind.py --bind vfio-pci %[1]s", address, driver)
	}
	return nil
}

// FreeHugeMB returns the free memory in huge pages of any size, going by the sysfs at root.
func FreeHugeMB(root string) (total int) {
	dirs, _ := filepath.Glob(filepath.Join(root, "kernel/mm/hugepages/hugepages-*kB"))
	for _, dir := range dirs {
		var size, free int
		text, _ := os.ReadFile(filepath.Join(dir, "free_hugepages"))
		if _, err := fmt.Sscanf(filepath.Base(dir)+" "+string(text), "hugepages-%dkB %d", &size, &free); err == nil {
			total += size * free >> 10
		}
	}
	return total
}

const (
	ringSize   = 4096 // descriptors asked for: at 10 Mpps they cover a pause of 400 µs
	txRingSize = 1024
	poolCache  = 512
	// poolSize is the mbufs of one worker for one device: both rings, the cache at its fullest, and bursts in hand.
	poolSize = 8191
)

// dataRoom returns the size of an mbuf's buffer. It holds the longest tagged frame whole, since
// the relay takes no chains. Drivers round it down to a kilobyte.
func (o *Options) dataRoom() int {
	const headroom, linkOverhead = 128, 26
	mtu := 0
	for _, d := range o.Devices {
		mtu = max(mtu, d.MTU)
	}
	return headroom + max(2048, (mtu+linkOverhead+1023)&^1023)
}

// MemoryMB returns how much memory DPDK needs for these options.
func (o *Options) MemoryMB() int {
	const perMbuf, other = 256, 48
	return o.Workers*len(o.Devices)*poolSize*(o.dataRoom()+perMbuf)>>20*9/8 + other
}

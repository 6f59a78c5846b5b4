// Package hostcheck says whether a machine is ready to run a config, and how to mend it.
package hostcheck

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"softwired/internal/config"
	"softwired/internal/config/model"
	"softwired/internal/sys/hugepages"
	"softwired/lcore"
	"softwired/pktio"
	"softwired/pktio/dpdk"
)

// A Level is how much a finding matters.
type Level string

// A relay starts despite a warning, but is slower or pauses.
const (
	OK      Level = "ok"
	Warning Level = "warn"
	Fault   Level = "FAULT"
)

// A Finding is the outcome of one look at the machine.
type Finding struct {
	Level     Level
	Text, Fix string
}

type host struct {
	sys      string
	findings []Finding
}

// Check looks at the machine whose sysfs is at sys.
func Check(sys string, c *config.Config) []Finding {
	h := &host{sys: sys}
	cores := h.checkCores(c.Lcores)
	var physical []string
	for _, device := range Devices(c) {
		for _, spec := range device.Parts() {
			if name, pci := pktio.DeviceName(spec); pci {
				physical = append(physical, name)
			} else if name, isSocket := dpdk.Interface(spec); isSocket {
				h.checkInterface(name)
			}
		}
	}
	h.checkHugepages((&dpdk.Options{Devices: Devices(c), Workers: len(cores)}).MemoryMB(), len(physical) > 0)
	for _, address := range physical {
		h.checkDevice(address, cores)
	}
	return h.findings
}

func (h *host) note(level Level, fix, format string, args ...any) {
	h.findings = append(h.findings, Finding{level, fmt.Sprintf(format, args...), fix})
}

func (h *host) read(path ...string) string {
	text, _ := os.ReadFile(filepath.Join(h.sys, filepath.Join(path...)))
	return strings.TrimSpace(string(text))
}

// list reads a list of cores, such as "0-3,8".
func (h *host) list(path ...string) (cores []int) {
	for run := range strings.SplitSeq(h.read(path...), ",") {
		var first, last int
		n, _ := fmt.Sscanf(run, "%d-%d", &first, &last)
		for core := first; n > 0 && core <= max(first, last); core++ {
			cores = append(cores, core)
		}
	}
	return cores
}

func commas(cores []int) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(cores), "[]"), " ", ",")
}

func without(cores, others []int) []int {
	return slices.DeleteFunc(slices.Clone(cores), func(core int) bool { return slices.Contains(others, core) })
}

func bootWith(name, options string) string {
	return fmt.Sprintf(`mkdir -p /etc/default/grub.d && echo 'GRUB_CMDLINE_LINUX="$GRUB_CMDLINE_LINUX %s"' `+
		`>/etc/default/grub.d/softwired-%s.cfg && update-grub && reboot`, options, name)
}

func (h *host) checkCores(cores model.Cores) []int {
	online := h.list("devices/system/cpu/online")
	if cores.IsAuto() {
		cores = cores.Among(lcore.Cores())
	}
	isolated := h.list("devices/system/cpu/isolated")
	if ordinary := without(online, isolated); len(cores) == 0 && len(ordinary) > 0 {
		cores = ordinary[len(ordinary)-1:]
		h.note(Warning, fmt.Sprintf("lcores = [%d] under [dpdk]", cores[0]),
			"cores: lcores is not set, so the one worker takes the last core that is not isolated")
	}
	switch {
	case len(without(cores, online)) > 0:
		h.note(Fault, "lscpu --extended, and choose lcores from those", "cores: this machine has no core %s",
			commas(without(cores, online)))
	case len(without(online, cores)) == 0:
		h.note(Warning, "one core fewer in lcores", "cores: none is left for the control plane and the kernel")
	case len(without(cores, isolated)) > 0:
		h.note(Warning, bootWith("cores", fmt.Sprintf("isolcpus=%s nohz_full=%[1]s rcu_nocbs=%[1]s", commas(cores))),
			"cores: %s not isolated, so other work may pause a worker", commas(without(cores, isolated)))
	default:
		h.note(OK, "", "cores: %s isolated", commas(cores))
	}
	return cores
}

func (h *host) checkHugepages(needMB int, required bool) {
	free := hugepages.FreeMB(h.sys)
	level := Warning
	if required {
		level = Fault
	}
	if free >= needMB {
		h.note(OK, "", "hugepages: %d MB free, %d MB needed", free, needMB)
		return
	}
	h.note(level, fmt.Sprintf("echo vm.nr_hugepages=%d >/etc/sysctl.d/80-softwired.conf && sysctl --system",
		hugepages.Setting(h.sys, needMB)),
		"hugepages: %d MB free, %d MB needed; a relay that is running holds its own", free, needMB)
}

func (h *host) checkDevice(address string, cores []int) {
	device := filepath.Join("bus/pci/devices", address)
	if err := dpdk.CheckPCI(h.sys, address); err != nil {
		text, fix, _ := strings.Cut(err.Error(), " with: ")
		text, _, _ = strings.Cut(text, ";")
		h.note(Fault, fix, "driver: %s", text)
	} else {
		h.note(OK, "", "driver: DPDK can use %s", address)
	}
	if h.read(device, "numa_node") == "" {
		return
	}

	h.checkFirmware(address)

	driver, _ := os.Readlink(filepath.Join(h.sys, device, "driver"))
	switch _, err := os.Lstat(filepath.Join(h.sys, device, "iommu_group")); {
	case err == nil:
		h.note(OK, "", "IOMMU: on for %s", address)
	case strings.Contains(driver, "mlx") || strings.Contains(driver, "uio"):
		h.note(OK, "", "IOMMU: the driver of %s needs none", address)
	default:
		h.note(Fault, bootWith("iommu", "intel_iommu=on iommu=pt"),
			"IOMMU: off for %s; the firmware must have VT-d or AMD-Vi on too", address)
	}

	node := h.read(device, "numa_node")
	if near := h.list("devices/system/node/node"+node, "cpulist"); len(near) > 0 && len(without(cores, near)) > 0 {
		h.note(Warning, "lcores from "+h.read("devices/system/node/node"+node, "cpulist"),
			"NUMA: %s is on node %s, and core %s is not", address, node, commas(without(cores, near)))
	} else {
		h.note(OK, "", "NUMA: the workers are near %s", address)
	}
}

func (h *host) checkInterface(name string) {
	if h.read("class/net", name, "ifindex") == "" {
		h.note(Fault, "ip link, and choose device from those", "driver: this machine has no interface %s", name)
	} else {
		h.note(Warning, "the NIC's PCI address as the device, once you can unbind it",
			"driver: %s is used through the kernel, which is slow", name)
	}
}

// iceDevice matches the PCI IDs of Intel's 800 series, but for its virtual function.
var iceDevice = regexp.MustCompile(`^0x8086 0x(159[1-9ab]|124[c-f]|151d|12d[1-9a-f]|188[a-e]|189[0-9a]|579[c-f])$`)

// checkFirmware looks for the package without which the ice driver does not start. DPDK cannot read
// it if the distribution compressed it.
func (h *host) checkFirmware(address string) {
	device := filepath.Join("bus/pci/devices", address)
	if !iceDevice.MatchString(h.read(device, "vendor") + " " + h.read(device, "device")) {
		return
	}
	for _, folder := range []string{"updates/intel", "intel"} {
		if _, err := os.Stat(filepath.Join(h.sys, "../lib/firmware", folder, "ice/ddp/ice.pkg")); err == nil {
			h.note(OK, "", "firmware: %s has its package", address)
			return
		}
	}
	h.note(Fault, "apt install firmware-misc-nonfree, from non-free-firmware; on Debian 13, firmware-intel-misc",
		"firmware: %s needs /lib/firmware/intel/ice/ddp/ice.pkg", address)
}

package hostcheck

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"softwired/internal/config"
)

const nic = "bus/pci/devices/0000:3b:00.0/"

// In these files, a value that starts with -> is a link, and an empty one is absent.
var ready = map[string]string{
	"devices/system/cpu/online": "0-7", "devices/system/cpu/isolated": "2-3",
	"devices/system/node/node0/cpulist": "0-3", "devices/system/node/node1/cpulist": "4-7",
	"kernel/mm/hugepages/hugepages-2048kB/free_hugepages": "512",
	nic + "numa_node": "0", nic + "driver": "->vfio-pci", nic + "iommu_group": "->7",
}

func TestEachFindingHasItsFix(t *testing.T) {
	c := &config.Config{Lcores: []int{2, 3}, Links: []config.Link{{Devices: []string{"3b:00.0"}}}}
	for name, machine := range map[string]struct {
		files map[string]string
		want  string
	}{
		"ready": {nil, ""},
		"no hugepages": {
			map[string]string{"kernel/mm/hugepages/hugepages-2048kB/free_hugepages": "0"},
			"FAULT echo vm.nr_hugepages=90 ",
		},
		"the kernel's driver": {
			map[string]string{nic + "driver": "->ixgbe"},
			"FAULT modprobe vfio-pci && dpdk-devbind.py --bind vfio-pci 0000:3b:00.0",
		},
		"no IOMMU":     {map[string]string{nic + "iommu_group": ""}, "intel_iommu=on"},
		"none needed":  {map[string]string{nic + "iommu_group": "", nic + "driver": "->mlx5_core"}, ""},
		"the far node": {map[string]string{nic + "numa_node": "1"}, "warn lcores from 4-7"},
		"no isolation": {map[string]string{"devices/system/cpu/isolated": "3"}, "isolcpus=2,3 nohz_full=2,3"},
		"ice with no package": {
			map[string]string{nic + "vendor": "0x8086", nic + "device": "0x1592"}, "FAULT apt install firmware",
		},
		"ice with it": {
			map[string]string{
				nic + "vendor": "0x8086", nic + "device": "0x1592", "../lib/firmware/intel/ice/ddp/ice.pkg": "x",
			},
			"",
		},
		"too few cores": {map[string]string{"devices/system/cpu/online": "0-2"}, "FAULT lscpu"},
	} {
		sys := filepath.Join(t.TempDir(), "sys")
		files := maps.Clone(ready)
		maps.Copy(files, machine.files)
		for path, value := range files {
			path = filepath.Join(sys, path)
			err := os.MkdirAll(filepath.Dir(path), 0o755)
			if target, link := strings.CutPrefix(value, "->"); link {
				err = os.Symlink(target, path)
			} else if value != "" {
				err = os.WriteFile(path, []byte(value+"\n"), 0o644)
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		var bad []string
		for _, f := range Check(sys, c) {
			if f.Level != OK {
				bad = append(bad, fmt.Sprint(f.Level, " ", f.Fix))
			}
		}
		if len(bad) != min(len(machine.want), 1) || !strings.Contains(strings.Join(bad, ""), machine.want) {
			t.Errorf("%s: %q, want %q", name, bad, machine.want)
		}
	}
}

// Package hugepages reads how much memory a machine has in huge pages, and works out how to reserve more.
// Each function that reads takes the root of the sysfs, beside which it expects proc.
package hugepages

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// FreeMB returns the free memory in huge pages of any size.
func FreeMB(sys string) (total int) {
	dirs, _ := filepath.Glob(filepath.Join(sys, "kernel/mm/hugepages/hugepages-*kB"))
	for _, dir := range dirs {
		var sizeKB int
		if _, err := fmt.Sscanf(filepath.Base(dir), "hugepages-%dkB", &sizeKB); err == nil {
			total += sizeKB * readNumber(filepath.Join(dir, "free_hugepages")) >> 10
		}
	}
	return total
}

// Setting returns the value of vm.nr_hugepages that frees so much more on each NUMA node. The kernel spreads
// pages over the nodes, and a program may want all of its own from one. The setting counts pages of the default size.
func Setting(sys string, megabytes int) (pages int) {
	sizeKB := defaultSizeKB(sys)
	nodes, _ := filepath.Glob(filepath.Join(sys, "devices/system/node/node[0-9]*"))
	reserved := readNumber(filepath.Join(sys, fmt.Sprintf("kernel/mm/hugepages/hugepages-%dkB/nr_hugepages", sizeKB)))
	perNode := (megabytes<<10 + sizeKB - 1) / sizeKB
	return reserved + max(len(nodes), 1)*perNode
}

func defaultSizeKB(sys string) (size int) {
	text, _ := os.ReadFile(filepath.Join(sys, "../proc/meminfo"))
	_, rest, _ := strings.Cut(string(text), "Hugepagesize:")
	if _, err := fmt.Sscan(rest, &size); err != nil || size <= 0 {
		return 2048
	}
	return size
}

func readNumber(path string) (n int) {
	text, _ := os.ReadFile(path)
	_, _ = fmt.Sscan(string(text), &n)
	return n
}

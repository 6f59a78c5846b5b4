package hugepages

import (
	"os"
	"path/filepath"
	"testing"
)

func machine(t *testing.T, files map[string]string) (sys string) {
	root := t.TempDir()
	for name, text := range files {
		path := filepath.Join(root, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	return filepath.Join(root, "sys")
}

const (
	small = "sys/kernel/mm/hugepages/hugepages-2048kB/"
	large = "sys/kernel/mm/hugepages/hugepages-1048576kB/"
)

func TestTheSettingCountsPagesOfTheDefaultSize(t *testing.T) {
	const gigabytePages = "HugePages_Surp: 0\nHugepagesize:    1048576 kB\nHugetlb: 0 kB\n"
	for name, c := range map[string]struct {
		files map[string]string
		want  int
	}{
		"2 MB, rounded up":      {map[string]string{"proc/meminfo": "Hugepagesize: 2048 kB"}, 151},
		"beside those reserved": {map[string]string{small + "nr_hugepages": "10\n", large + "nr_hugepages": "4"}, 161},
		"1 GB":                  {map[string]string{"proc/meminfo": gigabytePages, small + "nr_hugepages": "10"}, 1},
		"1 GB on two nodes, beside those reserved": {map[string]string{
			"proc/meminfo": gigabytePages, large + "nr_hugepages": "4",
			"sys/devices/system/node/node0/cpulist": "", "sys/devices/system/node/node1/cpulist": "",
		}, 6},
	} {
		if got := Setting(machine(t, c.files), 301); got != c.want {
			t.Errorf("%s: %d pages, want %d", name, got, c.want)
		}
	}
}

func TestFreeMemoryIsOfEverySize(t *testing.T) {
	sys := machine(t, map[string]string{small + "free_hugepages": "3\n", large + "free_hugepages": "2\n"})
	if got := FreeMB(sys); got != 2054 {
		t.Errorf("%d MB", got)
	}
}

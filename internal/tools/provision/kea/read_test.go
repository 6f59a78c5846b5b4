package kea

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAConfigIsReadAsKeaReadsIt(t *testing.T) {
	dir := t.TempDir()
	read := func(subnet string) (*Server, error) {
		_ = os.WriteFile(filepath.Join(dir, "subnet.json"), []byte(subnet), 0o600)
		_ = os.WriteFile(filepath.Join(dir, "kea.conf"), []byte(`# "one"
			{"Dhcp6": { // two
			/* three
			*/ "subnet6": [<?include "subnet.json"?>,],}}`), 0o600)
		return Read(filepath.Join(dir, "kea.conf"))
	}
	if s, err := read(`{"subnet": "2001:db8::/64", "interface": "a#b//c"}`); err != nil ||
		s.Subnets[0].Interface != "a#b//c" {
		t.Error(s, err)
	}
	for subnet, want := range map[string]string{
		"{\n\"id\": \"one\"}":       "subnet.json, line 2",
		`<?include "subnet.json"?>`: "nest too deeply",
		`<?include "absent.json"?>`: "absent.json",
	} {
		if _, err := read(subnet); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: %v", subnet, err)
		}
	}
}

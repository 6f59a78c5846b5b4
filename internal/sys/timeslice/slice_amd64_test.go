//go:build linux && go1.26 && !go1.27

package timeslice

import (
	"debug/dwarf"
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
)

// runtimeTypes returns the debug information of an empty program. A test's own binary has none.
func runtimeTypes(t *testing.T) *dwarf.Data {
	dir := t.TempDir()
	source, program := filepath.Join(dir, "main.go"), filepath.Join(dir, "program")
	if err := os.WriteFile(source, []byte("package main\nfunc main() {}\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if out, err := exec.Command("go", "build", "-o", program, source).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	file, err := elf.Open(program)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	data, err := file.DWARF()
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// describeField returns the offset and the size of a field of one of the runtime's structs.
func describeField(data *dwarf.Data, structName, fieldName string) string {
	entries := data.Reader()
	for entry, _ := entries.Next(); entry != nil; entry, _ = entries.Next() {
		if entry.Tag != dwarf.TagStructType || entry.Val(dwarf.AttrName) != "runtime."+structName {
			continue
		}
		found, _ := data.Type(entry.Offset)
		for _, field := range found.(*dwarf.StructType).Field {
			if field.Name == fieldName {
				return fmt.Sprintf("%d bytes at %d", field.Type.Size(), field.ByteOffset)
			}
		}
	}
	return "missing"
}

func TestTheSchedulersOffsetsAreTheCompilers(t *testing.T) {
	sizes := map[string]int{"g_m": 8, "m_p": 8, "p_m": 8, "p_schedtick": 4} // as the instructions take them
	text, err := os.ReadFile("slice_amd64.s")
	offsets := regexp.MustCompile(`#define (\w)_(\w+) +(\d+)`).FindAllStringSubmatch(string(text), -1)
	if err != nil || len(offsets) != len(sizes) {
		t.Fatalf("the assembly has the offsets %q: %v", offsets, err)
	}
	data := runtimeTypes(t)
	for _, m := range offsets {
		want := fmt.Sprintf("%d bytes at %s", sizes[m[1]+"_"+m[2]], m[3])
		if got := describeField(data, m[1], m[2]); got != want {
			t.Errorf("runtime.%s.%s is %s, and the assembly takes it for %s", m[1], m[2], got, want)
		}
	}
}

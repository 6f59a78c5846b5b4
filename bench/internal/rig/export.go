//go:build linux

package rig

import (
	"embed"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"softwired/internal/tools/capture"
)

//go:embed profiles
var profiles embed.FS

// export writes the traffic as captures, with the scripts that play them from another machine.
// The frames go to the relay's own MACs, if its config names them.
func (w *workload) export(dir string, macs [2][6]byte) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for i, port := range portsOf(w.config) {
		file, err := capture.Create(filepath.Join(dir, port.Name+".pcap"))
		if err != nil {
			return err
		}
		for n, frame := range w.frames[i] {
			if macs[i] != [6]byte{} {
				copy(frame, macs[i][:])
			}
			file.Write(time.UnixMicro(int64(n)), frame)
		}
		if err := file.Close(); err != nil {
			return err
		}
	}
	scripts, err := fs.Glob(profiles, "profiles/*")
	for _, name := range scripts {
		text, _ := profiles.ReadFile(name)
		if err := os.WriteFile(filepath.Join(dir, filepath.Base(name)), text, 0o644); err != nil {
			return err
		}
	}
	return err
}

//go:build cgo && linux

package dpdk

/*
#cgo pkg-config: libdpdk
#cgo CFLAGS: -O3 -DALLOW_EXPERIMENTAL_API
#cgo LDFLAGS: -lrte_net_bond
#include <rte_eal.h>
#include <rte_timer.h>
#include <rte_version.h>
#include "binding.h"
*/
import "C"

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"softwired/internal/sys/hugepages"

	"softwired/pktio"
)

// Version returns DPDK's name for its release.
func Version() string { return C.GoString(C.rte_version()) }

func lastError() error { return syscall.Errno(C.sw_errno()) }

// ealArgs chooses between huge pages and ordinary memory, and lists the PCI devices. Virtual ones
// are added later, one at a time, so that a failure can be laid at the right door.
func (r *Runtime) ealArgs() ([]string, error) {
	cores := make([]string, len(r.ControlCores))
	for i, core := range r.ControlCores {
		cores[i] = strconv.Itoa(core)
	}
	args := []string{"softwired", "--no-telemetry", "--lcores", "0@(" + strings.Join(cores, ",") + ")"}

	var specs []string
	for i, d := range r.Devices {
		for _, spec := range d.Parts() {
			specs = append(specs, spec)
			if name, pci := pktio.DeviceName(spec); pci {
				if err := CheckPCI("/sys", name); err != nil {
					return nil, &DeviceError{i, err.Error()}
				}
				if d.isBond() && needsMSI("/sys", name) && !slices.Contains(args, "--vfio-intr=msi") {
					args = append(args, "--vfio-intr=msi")
				}
			}
		}
	}
	for _, device := range allowList(specs) {
		args = append(args, "-a", device)
	}
	physical := slices.Contains(args, "-a")
	if !physical {
		args = append(args, "--no-pci")
	}

	need := r.MemoryMB()
	free := hugepages.FreeMB("/sys")
	switch {
	case slices.Contains(r.EALArgs, "--no-huge"):
	case free >= need && (physical || os.Geteuid() == 0):
		return r.withOwnArgs(append(args, "--in-memory")), nil
	case physical:
		return nil, fmt.Errorf("a PCI device needs %d MB of hugepages, and %d MB are free; "+
			"reserve them with: sysctl vm.nr_hugepages=%d", need, free, hugepages.Setting("/sys", need))
	case isStrict && slices.Contains(r.EALArgs, "--single-file-segments"):
		return nil, fmt.Errorf("[dpdk]: %s takes --single-file-segments only with hugepages; "+
			"reserve them with: sysctl vm.nr_hugepages=%d", Version(), hugepages.Setting("/sys", need))
	default:
		r.Notice(fmt.Sprintf("using ordinary memory, since %d MB of hugepages are not to be had; that is slower", need))
		args = append(args, "--no-huge")
	}
	if !slices.Contains(r.EALArgs, "-m") {
		args = append(args, "-m", strconv.Itoa(2*need)) // no mbuf may cross a small page, so about half is padding
	}
	return r.withOwnArgs(append(args, "--no-shconf")), nil
}

// isStrict is whether EAL refuses a switch that is given twice, and some pairs of them.
const isStrict = 100*C.RTE_VER_YEAR+C.RTE_VER_MONTH >= 2511

// withOwnArgs adds eal_args, and leaves out each switch that those have too.
func (r *Runtime) withOwnArgs(args []string) []string {
	isRepeated := func(arg string) bool {
		isSwitch := strings.HasPrefix(arg, "--no-") || arg == "--in-memory"
		return isSwitch && slices.Contains(r.EALArgs, arg)
	}
	return append(slices.DeleteFunc(args, isRepeated), r.EALArgs...)
}

// timersEvery is how often the drivers' timers are run. ena's, which watches for a dead NIC, is due every second.
const timersEvery = 100 * time.Millisecond

// runMainLcore starts EAL on a thread of its own. Drivers put their timers on that thread's lcore, so it then runs
// them, from when opened is closed until Close.
func (r *Runtime) runMainLcore(started chan<- error, opened <-chan struct{}) {
	runtime.LockOSThread() // for good: the lcore ends with the thread
	err := r.startEAL()
	started <- err
	if err != nil {
		return
	}
	<-opened
	tick := time.Tick(timersEvery)
	for {
		select {
		case <-tick:
			C.rte_timer_manage()
		case <-r.closing:
			return
		}
	}
}

func (r *Runtime) startEAL() error {
	args, err := r.ealArgs()
	if err != nil {
		return err
	}
	r.Debug("EAL arguments: " + strings.Join(args[1:], " "))
	argv := make([]*C.char, len(args)+1)
	for i, arg := range args {
		argv[i] = C.CString(arg) // EAL keeps pointers into them
	}
	C.sw_log_open()
	var parsed C.int
	printed := captureOutput(func() {
		parsed = C.rte_eal_init(C.int(len(args)), &argv[0])
		err = lastError()
	})
	switch {
	case parsed >= 0 && int(parsed) < len(args)-1:
		return fmt.Errorf("[dpdk]: eal_args has %q, which is no EAL option; remove it", C.GoString(argv[parsed+1]))
	case parsed >= 0:
		return nil
	}
	fix := "check that hugepages are free and that you are root"
	if len(r.EALArgs) > 0 {
		fix = "check eal_args, that hugepages are free and that you are root"
	}
	first, _, _ := strings.Cut(strings.TrimPrefix(printed, "softwired: "), "\n")
	if !strings.Contains(first, "option") {
		first = r.firstFailure()
	}
	return fmt.Errorf("[dpdk]: DPDK did not start: %s; %s", cmp.Or(first, err.Error()), fix)
}

// captureOutput runs f, and returns what it wrote to standard error. EAL answers a bad option with pages of usage.
func captureOutput(f func()) string {
	var kept *os.File
	for _, fd := range []int{unix.Stdout, unix.Stderr} {
		sink, errSink := unix.MemfdCreate("eal", unix.MFD_CLOEXEC)
		saved, errSaved := unix.Dup(fd)
		if errSink != nil || errSaved != nil || unix.Dup3(sink, fd, 0) != nil {
			continue
		}
		kept = os.NewFile(uintptr(sink), "eal")
		defer kept.Close()
		defer unix.Close(saved)
		defer func() { _ = unix.Dup3(saved, fd, 0) }()
		if fd == unix.Stderr {
			C.sw_report_exit_to(C.int(saved))
			defer C.sw_report_exit_to(-1)
		}
	}
	f()
	C.fflush(nil)
	text, _ := io.ReadAll(io.NewSectionReader(kept, 0, 1<<12))
	return string(text)
}

// takeLog returns the lines that DPDK has logged since the last call, and passes them to Debug.
func (r *Runtime) takeLog() (lines []string) {
	r.logLock.Lock()
	defer r.logLock.Unlock()
	n := C.sw_log_take(&r.logText[0], C.size_t(len(r.logText)))
	for line := range strings.Lines(C.GoStringN(&r.logText[0], C.int(n))) {
		if line = strings.TrimSpace(line); line != "" {
			lines = append(lines, line)
			r.Debug(line)
		}
	}
	return lines
}

// FlushLog passes what DPDK has logged to Debug.
func (r *Runtime) FlushLog() { r.takeLog() }

// firstFailure returns the first line of DPDK's log that sounds like a failure: later ones only repeat it.
func (r *Runtime) firstFailure() string {
	for _, line := range r.takeLog() {
		lower := strings.ToLower(line)
		said := func(word string) bool { return strings.Contains(lower, word) }
		if slices.ContainsFunc([]string{
			"cannot", "can't", "could", "error", "fail", "invalid", "unable", "not ", "must",
		}, said) && !said("multiq") {
			return strings.TrimRight(strings.TrimPrefix(line, "EAL: "), ".!")
		}
	}
	return ""
}

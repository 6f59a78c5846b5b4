package lcore

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const maxCores = 1024

// Cores returns the cores that the calling thread may run on. Isolated ones are not among them.
func Cores() (cores []int) {
	var set unix.CPUSet
	_ = unix.SchedGetaffinity(0, &set) // it fails only beyond maxCores
	for core := range maxCores {
		if set.IsSet(core) {
			cores = append(cores, core)
		}
	}
	return cores
}

func setAffinity(thread int, cores ...int) error {
	var set unix.CPUSet
	for _, core := range cores {
		set.Set(core)
	}
	return unix.SchedSetaffinity(thread, &set)
}

func pin(core int) error {
	if err := setAffinity(0, core); err != nil {
		return fmt.Errorf("lcores has %d, a core that this machine lacks or keeps from this process; "+
			"lscpu lists its cores", core)
	}
	return nil
}

// Confine moves every thread of the process to these cores. Threads made later inherit that.
// Call it before any worker starts.
func Confine(cores []int) error {
	if err := eachThread(func(thread int) error { return setAffinity(thread, cores...) }); err != nil {
		return fmt.Errorf("cannot move a thread to cores %v: %w", cores, err)
	}
	return nil
}

// AtTopPriority raises the priority for a moment. It calls f with the process at the highest priority, if it may have
// that. Use it for what stops the workers, so that no other process gets a control core in the meantime.
func AtTopPriority(f func()) {
	const highest, kernelBias = -20, 20
	set := func(nice int) {
		_ = eachThread(func(thread int) error { return unix.Setpriority(unix.PRIO_PROCESS, thread, nice) })
	}
	if usual, err := unix.Getpriority(unix.PRIO_PROCESS, 0); err == nil {
		set(highest)
		defer set(kernelBias - usual)
	}
	f()
}

// eachThread goes round until no thread is new, since one that it has not reached may start another.
func eachThread(change func(thread int) error) error {
	done := map[int]bool{}
	again := true
	for again {
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return err
		}
		again = false
		for _, entry := range threads {
			if thread, _ := strconv.Atoi(entry.Name()); !done[thread] {
				done[thread] = true
				again = true
				if err := change(thread); err != nil && !errors.Is(err, unix.ESRCH) {
					return err
				}
			}
		}
	}
	return nil
}

// sleep keeps the thread, where time.Sleep would need another to wake it, and a millisecond at least.
func sleep(d time.Duration) {
	span := unix.NsecToTimespec(int64(d))
	_ = unix.Nanosleep(&span, nil) // a signal only cuts it short
}

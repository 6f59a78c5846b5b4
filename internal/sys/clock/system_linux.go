package clock

import (
	"crypto/rand"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

var bootID = sync.OnceValue(func() string {
	text, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return rand.Text()
	}
	return strings.TrimSpace(string(text))
})

func uptime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // every kernel that runs Go has it
	return time.Duration(now.Nano())
}

// System reads the machine's own clocks. The uptime is the kernel's, so a step shows even if no relay was running.
func System() Reading {
	for {
		before := uptime()
		wall := time.Now().Round(0)
		// A pause between the two would look like a step.
		if after := uptime(); after-before < 100*time.Microsecond {
			return Reading{Boot: bootID(), Uptime: after, Wall: wall}
		}
	}
}

//go:build cgo && linux

package dpdk

import (
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
	"time"

	"softwired/lcore"
	"softwired/pktio"
)

// alone runs f in a process of its own, since a process can start DPDK only once.
func alone(t *testing.T, f func()) {
	const key = "SOFTWIRED_TEST_ALONE"
	if os.Getenv(key) != "" {
		runtime.LockOSThread()
		f()
		return
	}
	child := exec.Command(os.Args[0], "-test.v", "-test.timeout", "2m",
		"-test.run", "^"+strings.ReplaceAll(t.Name(), "/", "$/^")+"$")
	child.Env = append(os.Environ(), key+"=yes")
	out, err := child.CombinedOutput()
	if err != nil || !strings.Contains(string(out), "--- PASS: "+t.Name()) {
		t.Fatalf("%v\n%s", err, out)
	}
}

func forEachDriver(t *testing.T, drivers string, f func(t *testing.T, driver string)) {
	for _, driver := range strings.Fields(drivers) {
		t.Run(driver, func(t *testing.T) { alone(t, func() { f(t, driver) }) })
	}
}

// A bench is a runtime with one device to test, and a second that always has frames to send through it.
type bench struct {
	*Runtime
	t       *testing.T
	notices []string
}

func open(t *testing.T, workers int, d Device) *bench {
	b := &bench{t: t}
	d.Ports = pktio.Internet
	d.Links = pktio.OnLink(1)
	var err error
	b.Runtime, err = Open(Options{
		Devices:      []Device{d, {Spec: "net_null1", Ports: pktio.Access, Links: pktio.OnLink(2)}},
		Workers:      workers,
		ControlCores: lcore.Cores(),
		EALArgs:      []string{"--no-huge"},
		Notice:       func(text string) { b.notices = append(b.notices, text) },
		Debug:        func(string) {},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if leaked := b.Close(); leaked != 0 {
			t.Errorf("%d mbufs did not come back", leaked)
		}
	})
	return b
}

// poll returns how many frames one worker gets in a burst.
func (b *bench) poll(worker int) int {
	var burst pktio.Burst
	q := b.Queues()[worker]
	q.Receive(0, &burst)
	q.Send(&burst)
	return len(burst.Frames)
}

// sends reports whether the device takes a frame.
func (b *bench) sends() bool {
	var burst pktio.Burst
	q := b.Queues()[0]
	q.Receive(1, &burst)
	burst.Frames[0].Out = pktio.Internet
	burst.Frames[0].Link = 1
	return q.Send(&burst) == 0
}

func (b *bench) recover() { b.Recover(func() error { return nil }) }

func (b *bench) await(what string, done func() bool) {
	b.t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.t.Fatalf("gave up waiting for %s: %+v", what, b.Details()[0])
		}
	}
}

func (b *bench) noticed(text string) bool {
	return strings.Contains(strings.Join(b.notices, "\n"), text)
}

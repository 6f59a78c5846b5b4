// Package running starts a whole relay inside a test: its control plane and real workers, on made-up devices.
package running

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/control"
	"softwired/internal/control/change"
	"softwired/internal/control/workers/exchange"
	"softwired/internal/sys/logging"
	"softwired/lcore"
	"softwired/pktio"
	"softwired/pktio/dpdk"
	"softwired/relay"
)

// Config has one MAP-T domain, with the stations of package rig, and one lw4o6 domain.
const Config = `[management]
state_dir = "state"
socket = "relay.sock"

[port.internet]
device = "net_null0,no-rx=1"
ipv4 = "198.51.100.1/24"
gateway_mac = "02:00:00:00:04:02"

[port.access]
device = "net_null1,no-rx=1"
ipv6 = "2001:db8:eeee:6::1/64"
gateway_mac = "02:00:00:00:06:02"

[[domain]]
name = "home"
mode = "map-t"
dmr = "2001:db8:ffff::/64"

[[domain.rule]]
ipv4_prefix = "192.0.2.0/24"
ipv6_prefix = "2001:db8::/40"
ea_length = 16

[[domain]]
name = "lw"
mode = "lw4o6"
br_address = "2001:db8:fffe::1"
ipv4_pools = ["100.64.0.0/16"]
`

// A Relay is a running relay with two workers.
type Relay struct {
	*control.Relay
	Devices *Devices
	Queues  []*Queues
	Path    string // of its config
	Force   bool   // at the next start

	options control.Options
	stop    func()
}

// Start starts a relay on Config, until the test ends.
func Start(t testing.TB) *Relay { return StartWith(t, Config, control.Options{}) }

// StartWith starts a relay on any config, with the Etcd and the Clock of some options.
func StartWith(t testing.TB, text string, options control.Options) *Relay {
	r := newRelay(written(t, text), options)
	r.open(t)
	r.Queues = []*Queues{{}, {}}
	cores := lcore.Cores()
	queues := []pktio.Queues{r.Queues[0], r.Queues[1]}
	host := exchange.New(len(queues), 1500)
	check(t, r.Workers.Start(queues, []int{cores[0], cores[len(cores)-1]}, time.Millisecond, host))
	t.Cleanup(func() { check(t, r.Workers.Stop()) })
	r.start(t)
	return r
}

// StartIdle starts a relay that has no workers, and so can be in a bubble of package synctest.
func StartIdle(t testing.TB, text string, options control.Options) *Relay {
	return StartFrom(t, written(t, text), options)
}

// StartFrom is StartIdle for a config that is in a file.
func StartFrom(t testing.TB, path string, options control.Options) *Relay {
	r := newRelay(path, options)
	r.open(t)
	r.start(t)
	return r
}

func written(t testing.TB, text string) (path string) {
	path = filepath.Join(t.TempDir(), "relay.toml")
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func newRelay(path string, options control.Options) *Relay {
	r := &Relay{Devices: &Devices{}, Path: path, options: options}
	r.options.Devices = r.Devices
	r.options.Host = Host{}
	if options.Log == nil {
		r.options.Log, _ = logging.New(io.Discard, "json", "info")
	}
	return r
}

func (r *Relay) open(t testing.TB) {
	from, err := change.Load(r.Path, r.Force)
	check(t, err)
	r.Relay, err = control.Open(from.Config, r.options)
	check(t, err)
	r.stop = sync.OnceFunc(r.Close)
	t.Cleanup(r.stop)
	check(t, r.Changes.Start(from))
}

func (r *Relay) start(t testing.TB) {
	r.StartMonitor()
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { r.Run(ctx) })
	closeFiles := r.stop
	r.stop = func() {
		cancel()
		running.Wait()
		closeFiles()
	}
	t.Cleanup(r.stop)
}

// Serve serves on a socket until the test ends, and returns its path.
func Serve(t testing.TB, server *http.Server) (socket string) {
	dir, err := os.MkdirTemp("", "") // a test's own has too long a name for a socket
	check(t, err)
	socket = filepath.Join(dir, "relay.sock")
	listener, err := net.Listen("unix", socket)
	check(t, err)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() {
		server.Close()
		os.RemoveAll(dir)
	})
	return socket
}

// Restart stops a relay that has no workers, and starts it from its files.
func (r *Relay) Restart(t testing.TB) {
	r.stop()
	r.open(t)
	r.start(t)
}

func check(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

// Write replaces the relay's config file.
func (r *Relay) Write(t testing.TB, text string) {
	if err := os.WriteFile(r.Path, []byte(text), 0o600); err != nil {
		t.Error(err)
	}
}

// Load is Write, and returns that config.
func (r *Relay) Load(t testing.TB, text string) *config.Config {
	r.Write(t, text)
	c, err := config.LoadToRun(r.Path, nil)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// Await waits for something that must come soon.
func Await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for end := time.Now().Add(time.Minute); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(end) {
			t.Fatal("gave up waiting for", what)
		}
	}
}

// MAC is the address of every device.
var MAC = [6]byte{2, 0, 0, 0, 0, 1}

// BadVLAN is the one VLAN that the devices refuse.
const BadVLAN = 666

// Devices are two devices that remember what they were told.
type Devices struct {
	mu      sync.Mutex
	filters [][2]int // the VLAN of each link, for each call of Filter
	down    bool
}

// Filters returns the VLAN of each link, for each call of Filter so far.
func (d *Devices) Filters() [][2]int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.filters)
}

// SetDown takes the second device's link down, or brings it back.
func (d *Devices) SetDown(down bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.down = down
}

func (d *Devices) Filter(c *config.Config, _ *relay.Setup) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	vlans := [2]int{c.Links[0].VLAN, c.Links[1].VLAN}
	d.filters = append(d.filters, vlans)
	if slices.Contains(vlans[:], BadVLAN) {
		return errors.New("cannot take that vlan")
	}
	return nil
}

func (d *Devices) States() []dpdk.DeviceState {
	d.mu.Lock()
	defer d.mu.Unlock()
	return []dpdk.DeviceState{{Up: true}, {Up: !d.down}}
}

func (*Devices) MAC(*config.Link) [6]byte    { return MAC }
func (*Devices) Of(l *config.Link) int       { return l.Number - 1 }
func (*Devices) Details() []dpdk.Details     { return make([]dpdk.Details, 2) }
func (*Devices) Buffers() (inUse, total int) { return 0, 0 }

// A Host has nothing to open, to announce or to tell.
type Host struct{}

func (Host) Check(*config.Config) error { return nil }
func (Host) Reloading() func()          { return func() {} }
func (Host) Announce()                  {}
func (Host) Send(relay.PuntedPacket)    {}
func (Host) Faults() api.Faults         { return nil }

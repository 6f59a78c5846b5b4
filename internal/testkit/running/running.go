// Package running starts a whole relay inside a test: the owner, real workers and the monitor, on made-up devices.
package running

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"softwired/internal/config"
	"softwired/internal/control"
	"softwired/internal/logging"
	"softwired/internal/monitor"
	"softwired/internal/workers"
	"softwired/internal/workers/exchange"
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
	*control.Owner
	Workers *workers.Pool
	Monitor *monitor.Monitor
	Devices *Devices
	Queues  []*Queues
	Log     *logging.Log
	Path    string // of its config
}

// Start starts a relay on Config, until the test ends.
func Start(t testing.TB) *Relay { return StartWith(t, Config, control.Options{}) }

// StartWith starts a relay on any config, with the Etcd and the Clock of some options.
func StartWith(t testing.TB, text string, options control.Options) *Relay {
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	r := &Relay{Workers: &workers.Pool{}, Devices: &Devices{}, Queues: []*Queues{{}, {}}}
	r.Path = filepath.Join(t.TempDir(), "relay.toml")
	c := r.Load(t, text)
	log, err := logging.New(io.Discard, "json", "info")
	check(err)
	host := exchange.New(len(r.Queues), 1500)
	r.Log = log
	options.Devices = r.Devices
	options.Workers = r.Workers
	options.Send = host.Send
	options.Log = log
	r.Owner, err = control.Open(c, options)
	check(err)
	t.Cleanup(r.Close)
	change, err := r.Prepare(c)
	check(err)
	_, err = change.Commit()
	check(err)

	cores := lcore.Cores()
	queues := []pktio.Queues{r.Queues[0], r.Queues[1]}
	check(r.Workers.Start(queues, []int{cores[0], cores[len(cores)-1]}, time.Millisecond, host))
	r.Monitor = monitor.New(monitor.Options{
		Owner: r.Owner, Workers: r.Workers, Devices: r.Devices, Log: log, Started: time.Now(),
	})
	ctx, cancel := context.WithCancel(context.Background())
	var owning sync.WaitGroup
	owning.Go(func() { r.Run(ctx) })
	t.Cleanup(func() {
		cancel()
		owning.Wait()
		check(r.Workers.Stop())
	})
	return r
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
	c, err := config.Load(r.Path)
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

package ce

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"sync"
	"time"

	"golang.zx2c4.com/wireguard/tun"

	"softwired/relay"
)

const (
	// offset is room before a packet for the device's own header.
	offset    = 16
	largest   = 1<<16 - 1
	largestIn = 9216 // the device cuts what the kernel hands it to its MTU
)

var errDevice = errors.New("the TUN device has gone")

// A pump moves packets from the device through the engine and back. The device takes and gives TCP
// in runs of up to 64 KB, so the kernel's work is paid once for dozens of packets.
type pump struct {
	device  tun.Device
	started time.Time

	mu         sync.Mutex
	engine     *relay.Edge    // nil while there is no softwire
	socket     *tunnelSocket  // nil if the access network is reached through the device too
	earlier    relay.Counters // of the engines before this one
	earlierNAT relay.NATCounters
	out        [][]byte
	queued     int
}

func newPump(device tun.Device) *pump {
	p := &pump{device: device, started: time.Now(), out: make([][]byte, device.BatchSize())}
	for i := range p.out {
		p.out[i] = make([]byte, 0, offset+largest) // the device joins packets in the first one's buffer
	}
	return p
}

func (p *pump) run() error {
	buffers := make([][]byte, len(p.out))
	sizes := make([]int, len(p.out))
	for i := range buffers {
		buffers[i] = make([]byte, largestIn)
	}
	for packets := make([][]byte, 0, len(buffers)); ; packets = packets[:0] {
		n, err := p.device.Read(buffers, sizes, 0)
		if errors.Is(err, os.ErrClosed) {
			return fmt.Errorf("%w; start the CE again", errDevice)
		}
		for i := range n {
			packets = append(packets, buffers[i][:sizes[i]])
		}
		p.process(packets...)
	}
}

func (p *pump) process(packets ...[]byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Since(p.started)
	for i := 0; i < len(packets) && p.engine != nil; i++ {
		p.engine.Process(packets[i], now)
	}
	p.flush()
}

func (p *pump) send(packet []byte, toAccess bool) {
	if toAccess && p.socket != nil {
		p.socket.send(packet)
		return
	}
	p.out[p.queued] = append(p.out[p.queued][:offset], packet...)
	p.queued++
	if p.queued == len(p.out) {
		p.flush()
	}
}

func (p *pump) flush() {
	if p.queued > 0 {
		_, _ = p.device.Write(p.out[:p.queued], offset) // like any link, it loses what it cannot take
		p.queued = 0
	}
}

// use changes the engine. Counters carry over.
func (p *pump) use(engine *relay.Edge, socket *tunnelSocket) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.earlier, p.earlierNAT = p.sum(), p.natCounters()
	p.earlier.Received -= p.earlier.Held
	p.earlier.Held = 0
	p.engine, p.socket = engine, socket
}

func (p *pump) sum() (c relay.Counters) {
	if p.engine != nil {
		p.engine.Read(&c)
	}
	c.Add(&p.earlier)
	return c
}

// grant passes on a host's request for a port.
func (p *pump) grant(r relay.PortRequest) (netip.AddrPort, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.engine == nil {
		return netip.AddrPort{}, relay.ErrNoNAT
	}
	return p.engine.Grant(r, time.Since(p.started))
}

func (p *pump) natCounters() (c relay.NATCounters) {
	if p.engine != nil {
		c = p.engine.ReadNAT(time.Since(p.started))
	}
	c.Shared += p.earlierNAT.Shared
	c.Refused += p.earlierNAT.Refused
	return c
}

func (p *pump) counters() (relay.Counters, relay.NATCounters) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.sum(), p.natCounters()
}

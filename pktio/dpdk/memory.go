package dpdk

const (
	ringSize   = 4096 // buffers that wait for frames: at 10 Mpps they cover a pause of 400 µs
	txRingSize = 1024
	inboxSize  = 1024 // frames from one device that other workers have handed to a worker
	poolCache  = 512
	// poolSlack is the mbufs of a worker, for each device, that are in none of its rings: the inbox, the worker's cache
	// at the fullest, bursts in hand, and what drivers keep to refill rings in bulk.
	poolSlack = 3071
)

const (
	// xdpDataRoom is the size of an AF_XDP device's buffers. With the mbuf's own header, each must fit in a page.
	xdpDataRoom = 3584
	// maxXDPMTU is what such a buffer holds, after the headroom of DPDK and of the kernel, and a tagged header.
	maxXDPMTU = xdpDataRoom - 128 - 256 - 18
)

// dataRoom returns the size of an mbuf's buffer. It holds the longest tagged frame whole, since
// the relay takes no chains. Drivers round it down to a kilobyte.
func (o *Options) dataRoom() int {
	const headroom, linkOverhead = 128, 26
	frame := 2048
	for _, d := range o.Devices {
		frame = max(frame, (d.MTU+linkOverhead+1023)&^1023)
		for _, part := range d.Parts() {
			if _, isSocket := Interface(part); isSocket {
				frame = max(frame, socketFrame)
			} else if isXDP(part) {
				frame = max(frame, xdpDataRoom-headroom) // so that MemoryMB counts enough for its own pool
			}
		}
	}
	return headroom + frame
}

// MemoryMB returns how much memory DPDK needs for these options.
func (o *Options) MemoryMB() int {
	const perMbuf, other = 256, 48
	mbufs := 0
	for _, d := range o.Devices {
		mbufs += poolSlack
		for _, part := range d.Parts() {
			if _, isSocket := Interface(part); !isSocket {
				mbufs += ringSize + txRingSize
			}
		}
	}
	return o.Workers*mbufs*(o.dataRoom()+perMbuf)>>20*9/8 + other
}

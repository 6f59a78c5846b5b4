//go:build linux

// Package hostif is a link's host_interface: a TAP device that has the link's MAC and addresses,
// so that the host's own BGP and BFD run over the data port.
package hostif

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"softwired/internal/config"
	"softwired/pktio"
	"softwired/relay"
)

const ethernetLen = 14

// An Interface is one TAP device. It goes away with the process, and its routes with it.
type Interface struct {
	kernel    *netlink.Handle
	send      func(relay.PuntedPacket)
	firewall  *firewall
	file      atomic.Pointer[os.File]
	index     int
	mac       [6]byte
	frame     []byte
	addresses []netip.Prefix // that it was last given; any others are the operator's
	repeats   int            // how many more times they are to be given again
}

// Open makes the device of a link. send is called with each packet that the host sends, until Close.
func Open(l *config.Link, send func(relay.PuntedPacket)) (*Interface, error) {
	i := &Interface{mac: l.MAC, send: send, firewall: newFirewall()}
	i.Admit(l, nil)
	var err error
	if i.kernel, err = netlink.NewHandle(unix.NETLINK_ROUTE); err == nil {
		// The kernel then sends only the routes that are asked for, where a host may have all of the internet's.
		_ = i.kernel.SetStrictCheck(true)
		err = i.create(l)
	}
	if err == nil {
		_, err = i.Reconcile(l, 0, [pktio.Access + 1][]netip.Prefix{})
	}
	if err != nil {
		i.Close()
		return nil, fmt.Errorf("%s: cannot make host_interface %q: %w", l.Place(), l.HostInterface, withFix(err))
	}
	return i, nil
}

func withFix(err error) error {
	switch {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; run as root", err)
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("%w; give it a name that no interface has", err)
	}
	return fmt.Errorf("%w; check that /dev/net/tun exists and that IPv6 is on", err)
}

func (i *Interface) create(l *config.Link) error {
	request, err := unix.NewIfreq(l.HostInterface)
	if err != nil {
		return err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_TUN_EXCL)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		unix.Close(fd)
		return err
	}
	file := os.NewFile(uintptr(fd), l.HostInterface)
	i.file.Swap(file).Close()
	go i.collect(file)
	link, err := i.kernel.LinkByName(l.HostInterface)
	if err != nil {
		return err
	}
	i.index = link.Attrs().Index
	i.repeats = addressRepeats
	const addrGenNone = 1
	_ = i.kernel.LinkSetIP6AddrGenMode(link, addrGenNone) // without IPv6 there is none to turn off
	return errors.Join(i.kernel.LinkSetMTU(link, l.MTU), i.kernel.LinkSetUp(link))
}

// Admit says who may reach the host: those whom a link names, and the relay's DHCP servers.
func (i *Interface) Admit(l *config.Link, dhcpServers []netip.AddrPort) {
	i.firewall.rules.Store(&openings{l, dhcpServers})
}

// Deliver passes a packet to the host, if that is open to it. Only one goroutine may call it.
func (i *Interface) Deliver(p *relay.PuntedPacket) {
	if !i.firewall.admits(p.EtherType, p.Packet, time.Now()) {
		return
	}
	i.frame = append(append(i.frame[:0], i.mac[:]...), p.Neighbor[:]...)
	i.frame = append(binary.BigEndian.AppendUint16(i.frame, p.EtherType), p.Packet...)
	_, _ = i.file.Load().Write(i.frame) // a device that was set down takes nothing
}

func (i *Interface) collect(file *os.File) {
	frame := make([]byte, 1<<16)
	for {
		n, err := file.Read(frame)
		if err != nil {
			return
		}
		if n > ethernetLen {
			p := relay.PuntedPacket{
				Neighbor:  [6]byte(frame),
				EtherType: binary.BigEndian.Uint16(frame[ethernetLen-2:]),
				Packet:    frame[ethernetLen:n],
			}
			i.firewall.noteSent(p.EtherType, p.Packet, time.Now())
			i.send(p)
		}
	}
}

// Close removes the device.
func (i *Interface) Close() {
	i.file.Load().Close()
	if i.kernel != nil {
		i.kernel.Close()
	}
}

package ce

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"softwired/internal/ce/pcp"
	"softwired/internal/ce/upnp"
	"softwired/internal/config"
)

// only makes sockets that hear only one interface.
func only(iface string) *net.ListenConfig {
	return &net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		_ = raw.Control(func(fd uintptr) { // the socket is open
			if err = unix.BindToDevice(int(fd), iface); err == nil {
				err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
			}
		})
		return err
	}}
}

// listenOn opens a UDP socket that hears only one interface, and can send to all its stations.
func listenOn(iface string, port int) (*net.UDPConn, error) {
	conn, err := only(iface).ListenPacket(context.Background(), "udp4", fmt.Sprint(":", port))
	if err != nil {
		return nil, err
	}
	return conn.(*net.UDPConn), nil
}

// A portMapper serves PCP, NAT-PMP and UPnP on the LAN's interfaces.
type portMapper struct {
	gateway *upnp.Gateway
	stops   []func() // of UPnP
	conns   []*net.UDPConn
	server  atomic.Pointer[pcp.Server]
}

func openPortMapper(c *config.CE, p *pump) (*portMapper, error) {
	m := &portMapper{gateway: upnp.NewGateway(p.grant)}
	m.server.Store(&pcp.Server{Since: time.Now(), Grant: p.grant})
	for _, name := range c.PortMapping {
		conn, err := listenOn(name, pcp.ServerPort)
		if err != nil {
			m.close()
			return nil, fmt.Errorf("[ce]: port_mapping: %s: %w; check that the interface exists, "+
				"and that nothing else serves PCP", name, err)
		}
		m.conns = append(m.conns, conn)
		go m.serve(conn)
		if !c.UPnP {
			continue
		}
		if err := m.serveUPnP(name); err != nil {
			m.close()
			return nil, fmt.Errorf("[ce]: upnp: %s: %w; stop any other UPnP server there", name, err)
		}
	}
	return m, nil
}

func (m *portMapper) serveUPnP(name string) error {
	lan, err := net.InterfaceByName(name)
	if err != nil {
		return err
	}
	listener, err := only(name).Listen(context.Background(), "tcp4", fmt.Sprint(":", upnp.ControlPort))
	if err != nil {
		return err
	}
	conn, err := listenOn(name, int(upnp.Group.Port()))
	if err != nil {
		listener.Close()
		return err
	}
	server := m.gateway.On(lan)
	m.stops = append(m.stops, inBackground(context.Background(), func(ctx context.Context) {
		server.Serve(ctx, conn, listener)
	}))
	return ipv4.NewPacketConn(conn).JoinGroup(lan, net.UDPAddrFromAddrPort(upnp.Group))
}

func (m *portMapper) close() {
	for _, stop := range m.stops {
		stop()
	}
	for _, conn := range m.conns {
		conn.Close()
	}
}

func (m *portMapper) serve(conn *net.UDPConn) {
	buffer := make([]byte, 1500)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if response := m.server.Load().Answer(buffer[:n], from.Addr().Unmap()); response != nil {
			_, _ = conn.WriteToUDPAddrPort(response, from) // the client asks again
		}
	}
}

// renew takes note that the NAT has started afresh, and tells the clients, ever less often (RFC 6887, 14.1.3).
func (m *portMapper) renew(public netip.Addr) {
	s := &pcp.Server{Public: public, Since: time.Now(), Grant: m.server.Load().Grant}
	m.server.Store(s)
	m.gateway.Restart(public)
	go func() {
		everybody := netip.AddrPortFrom(netip.AddrFrom4([4]byte{224, 0, 0, 1}), pcp.ClientPort)
		for i := 0; i < 10 && m.server.Load() == s && public.IsValid() && len(m.conns) > 0; i++ {
			for _, conn := range m.conns {
				for _, announcement := range s.Announcements() {
					_, _ = conn.WriteToUDPAddrPort(announcement, everybody)
				}
			}
			time.Sleep(250 * time.Millisecond << i)
		}
	}()
}

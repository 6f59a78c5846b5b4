package dhcp

import (
	"fmt"
	"net"
	"net/netip"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"softwired/rules"
)

// Settings are a config's domains that take DHCP, and the sockets on which they talk to their servers.
type Settings struct {
	relay   *Relay
	domains map[string]*rules.Domain
	sockets map[netip.Addr]*net.UDPConn // by relay_address
	opened  []*net.UDPConn              // those of them that the relay does not have yet
}

// Prepare opens the sockets that the domains need, and changes nothing else.
// The settings must be committed or aborted before the next are prepared.
func (r *Relay) Prepare(domains []rules.Domain) (*Settings, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := &Settings{relay: r, domains: map[string]*rules.Domain{}, sockets: map[netip.Addr]*net.UDPConn{}}
	for i := range domains {
		d := &domains[i]
		if d.DHCP.On() {
			s.domains[d.Name] = d
		}
		if !d.DHCP.Server.IsValid() {
			continue
		}
		if err := s.open(d.DHCP.RelayAddress); err != nil {
			s.Abort()
			return nil, fmt.Errorf("domain %q: relay_address: %w; use an address of this host on which no DHCP "+
				"server listens, and run as root", d.Name, err)
		}
	}
	return s, nil
}

func (s *Settings) open(own netip.Addr) error {
	if inUse := s.relay.sockets[own]; inUse != nil {
		s.sockets[own] = inUse
	}
	if s.sockets[own] != nil {
		return nil
	}
	socket, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(own, dhcpv4.ServerPort)))
	if err != nil {
		return err
	}
	s.sockets[own] = socket
	s.opened = append(s.opened, socket)
	return nil
}

// Commit puts the settings to use, and closes the sockets that they do not need.
func (s *Settings) Commit() {
	r := s.relay
	r.mu.Lock()
	defer r.mu.Unlock()
	for own, socket := range r.sockets {
		if s.sockets[own] == nil {
			socket.Close()
		}
	}
	for _, socket := range s.opened {
		go r.listen(socket)
	}
	r.domains = s.domains
	r.sockets = s.sockets
}

// Abort closes the sockets that Prepare opened.
func (s *Settings) Abort() {
	for _, socket := range s.opened {
		socket.Close()
	}
}

// Close closes every socket.
func (r *Relay) Close() { (&Settings{relay: r}).Commit() }

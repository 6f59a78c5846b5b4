package ce

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv6"
	"github.com/insomniacslk/dhcp/iana"

	"softwired/internal/tools/provision/s46"
	"softwired/rules"
)

func request6(kind dhcpv6.MessageType, name dhcpv6.DUID, mode rules.Mode, about *delegation) *dhcpv6.Message {
	m, _ := dhcpv6.NewMessage() // it fails only without randomness
	m.MessageType = kind
	m.AddOption(dhcpv6.OptClientID(name))
	m.AddOption(dhcpv6.OptElapsedTime(0))
	m.AddOption(dhcpv6.OptRequestedOption(dhcpv6.OptionCode(s46.CodeFor(mode)), dhcpv6.OptionAFTRName,
		dhcpv6.OptionDNSRecursiveNameServer, dhcpv6.OptionSolMaxRT))
	prefixes := &dhcpv6.OptIAPD{IaId: iaid}
	addresses := &dhcpv6.OptIANA{IaId: iaid}
	if about != nil {
		prefixes.Options.Add(&dhcpv6.OptIAPrefix{
			Prefix: &net.IPNet{IP: about.prefix.Addr().AsSlice(), Mask: net.CIDRMask(about.prefix.Bits(), 128)},
		})
		addresses.Options.Add(&dhcpv6.OptIAAddress{IPv6Addr: about.prefix.Addr().AsSlice()})
		if kind != dhcpv6.MessageTypeRebind {
			m.AddOption(dhcpv6.OptServerID(about.server))
		}
	}
	if about == nil || !about.isAddress {
		m.AddOption(prefixes)
	}
	if about == nil && mode.HasBindings() || about != nil && about.isAddress { // a binding needs only one address
		m.AddOption(addresses)
	}
	return m
}

// withElapsedTime returns a message as it is to be sent each time: saying how long the client has been trying.
func withElapsedTime(m *dhcpv6.Message) func() []byte {
	start := time.Now()
	return func() []byte {
		m.UpdateOption(dhcpv6.OptElapsedTime(time.Since(start)))
		return m.ToBytes()
	}
}

// answerTo returns nil unless b is an answer of some kind to a request (RFC 8415, 16).
func answerTo(request *dhcpv6.Message, b []byte, kind dhcpv6.MessageType) *dhcpv6.Message {
	m, err := dhcpv6.MessageFromBytes(b)
	if err != nil || m.MessageType != kind || m.TransactionID != request.TransactionID {
		return nil
	}
	server := m.Options.ServerID()
	asked := request.Options.ServerID()
	isFromAsked := server != nil && (asked == nil || asked.Equal(server))
	if !isFromAsked || !request.Options.ClientID().Equal(m.Options.ClientID()) {
		return nil
	}
	return m
}

func preferenceOf(m *dhcpv6.Message) int {
	if option := m.GetOneOption(dhcpv6.OptionPreference); option != nil && len(option.ToBytes()) == 1 {
		return int(option.ToBytes()[0])
	}
	return 0
}

// withPause adds to an error how seldom the server wishes to be solicited, if it says (21.24).
func withPause(err error, m *dhcpv6.Message) error {
	option := m.GetOneOption(dhcpv6.OptionSolMaxRT)
	if option == nil || len(option.ToBytes()) != 4 {
		return err
	}
	pause := time.Duration(binary.BigEndian.Uint32(option.ToBytes())) * time.Second
	if pause < time.Minute || pause > 24*time.Hour {
		return err
	}
	return &slowDown{err, pause}
}

var (
	errForgotten = errors.New("the server has forgotten the lease")
	errSilent    = errors.New("the server delegates no prefix") // which leaves one that is held as it is
)

// readDelegation takes the prefix that is preferred longest: on a change, a server lists the old one too.
// With no prefix, it takes an address.
func readDelegation(reply *dhcpv6.Message) (*lease[delegation], error) {
	if status := reply.Options.Status(); status != nil && status.StatusCode != iana.StatusSuccess {
		return nil, fmt.Errorf("the server answers %v: %.80q", status.StatusCode, status.StatusMessage)
	}
	granted, err := readPrefixes(reply)
	if err != nil {
		var errAddress error
		if granted, errAddress = readAddresses(reply); errAddress == nil || errors.Is(err, errSilent) {
			err = errAddress
		}
	}
	if err != nil {
		return nil, err
	}
	granted.value.server = reply.Options.ServerID()
	return granted, nil
}

// isUsable reports whether an association is the CE's, and its timers are in order (21.4, 21.21).
func isUsable(id [4]byte, t1, t2 time.Duration) bool { return id == iaid && (t2 == 0 || t1 <= t2) }

func readPrefixes(reply *dhcpv6.Message) (*lease[delegation], error) {
	for _, association := range reply.Options.IAPD() {
		if !isUsable(association.IaId, association.T1, association.T2) {
			continue
		}
		var best *dhcpv6.OptIAPrefix
		listed := association.Options.Prefixes()
		for _, p := range listed {
			isValid := p.Prefix != nil && p.ValidLifetime > 0 && p.PreferredLifetime <= p.ValidLifetime
			if isValid && (best == nil || p.PreferredLifetime > best.PreferredLifetime) {
				best = p
			}
		}
		if best == nil {
			return nil, whyNone(association.Options.Status(), len(listed))
		}
		prefix, err := netip.ParsePrefix(best.Prefix.String())
		return timed(delegation{prefix: prefix.Masked()}, association.T1, association.T2, best.ValidLifetime), err
	}
	return nil, errSilent
}

func readAddresses(reply *dhcpv6.Message) (*lease[delegation], error) {
	for _, association := range reply.Options.IANA() {
		if !isUsable(association.IaId, association.T1, association.T2) {
			continue
		}
		listed := association.Options.Addresses()
		for _, a := range listed {
			own, _ := netip.AddrFromSlice(a.IPv6Addr)
			if a.ValidLifetime > 0 && a.PreferredLifetime <= a.ValidLifetime {
				got := delegation{prefix: netip.PrefixFrom(own, 128), isAddress: true}
				return timed(got, association.T1, association.T2, a.ValidLifetime), nil
			}
		}
		return nil, whyNone(association.Options.Status(), len(listed))
	}
	return nil, errSilent
}

// whyNone explains an association that grants nothing. A server takes a lease back by listing it with no lifetime.
func whyNone(status *dhcpv6.OptStatusCode, listed int) error {
	switch {
	case status != nil && status.StatusCode == iana.StatusNoBinding:
		return errForgotten
	case listed > 0:
		return errRefused
	}
	return errSilent
}

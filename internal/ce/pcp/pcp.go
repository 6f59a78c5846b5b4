// Package pcp answers the hosts that ask for a port: by PCP (RFC 6887), or by NAT-PMP (RFC 6886), which came before it.
package pcp

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"softwired/relay"
)

var be = binary.BigEndian

// The ports of servers, and of the clients that hear their announcements.
const ServerPort, ClientPort = 5351, 5350

// A Server answers for one NAT.
type Server struct {
	Public netip.Addr // unset while there is none
	Since  time.Time  // when its mappings were last lost
	Grant  func(relay.PortRequest) (netip.AddrPort, error)
}

const (
	version                   = 2
	isResponse                = 0x80
	opAnnounce, opMap, opPeer = 0, 1, 2
	headerLen, longest        = 24, 1100
	optionPreferFailure       = 2
	firstOptionalOption       = 128
	tcp, udp                  = 6, 17

	shortestLife, longestLife = 2 * time.Minute, 24 * time.Hour
)

// The results of RFC 6887, 7.4.
const (
	success = iota
	unsupportedVersion
	notAuthorized
	malformedRequest
	unsupportedOpcode
	unsupportedOption
	malformedOption
	networkFailure
	noResources
	unsupportedProtocol
	overQuota
	cannotProvide
	addressMismatch
)

var payloadLen = [...]int{opAnnounce: 0, opMap: 36, opPeer: 56}

func (s *Server) epoch() uint32 { return uint32(time.Since(s.Since).Seconds()) }

// Announcements returns what tells the clients of both protocols that their mappings are gone.
func (s *Server) Announcements() [2][]byte {
	announce := make([]byte, headerLen)
	announce[0] = version
	announce[1] = isResponse | opAnnounce
	be.PutUint32(announce[8:], s.epoch())
	return [2][]byte{announce, s.answerPMP([]byte{0, pmpAddress}, netip.Addr{})}
}

// Answer returns the response to a request, or nil if there is none to give (RFC 6887, 8.2).
func (s *Server) Answer(request []byte, from netip.Addr) []byte {
	switch {
	case len(request) < 2 || request[1]&isResponse != 0 || request[0] == version && len(request) < headerLen:
		return nil
	case request[0] == 0:
		return s.answerPMP(request, from)
	}
	response := make([]byte, max(min(len(request)+3, longest)&^3, headerLen))
	copy(response, request)
	result, seconds := s.serve(request, response, from)
	switch result {
	case success:
	case networkFailure, noResources, overQuota, cannotProvide:
		seconds = 30 // it may soon be otherwise
	default:
		seconds = 30 * 60
	}
	response[0] = version
	response[1] = request[1] | isResponse
	response[2] = 0
	response[3] = result
	be.PutUint32(response[4:], seconds)
	be.PutUint32(response[8:], s.epoch())
	if result != unsupportedVersion && result != malformedRequest {
		clear(response[12:headerLen])
	}
	if result == success && (len(request) == headerLen+payloadLen[request[1]] ||
		request[headerLen+payloadLen[request[1]]] != optionPreferFailure) {
		return response[:headerLen+payloadLen[request[1]]] // without the options that it ignored
	}
	return response
}

func addressAt(b []byte) netip.Addr { return netip.AddrFrom16([16]byte(b)).Unmap() }

// serve acts on a request, and writes what it granted into the response, which is a copy of it.
func (s *Server) serve(request, response []byte, from netip.Addr) (result byte, seconds uint32) {
	op := int(request[1])
	switch {
	case request[0] != version:
		return unsupportedVersion, 0
	case len(request) > longest || len(request)%4 != 0 ||
		op < len(payloadLen) && len(request) < headerLen+payloadLen[op]:
		return malformedRequest, 0
	case op >= len(payloadLen):
		return unsupportedOpcode, 0
	case addressAt(request[8:]) != from:
		return addressMismatch, 0
	}
	insists, result := readOptions(request[headerLen+payloadLen[op]:], op)
	if result != success || op == opAnnounce {
		return result, 0
	}
	body := response[headerLen:]
	r := relay.PortRequest{
		Owner:    [12]byte(body),
		Protocol: body[12],
		Inside:   netip.AddrPortFrom(from, be.Uint16(body[16:])),
		Port:     be.Uint16(body[18:]),
		Insists:  insists,
	}
	if wanted := time.Duration(be.Uint32(request[4:])) * time.Second; wanted > 0 || op == opPeer {
		r.Lifetime = min(max(wanted, shortestLife), longestLife)
	}
	if op == opPeer {
		r.Peer = netip.AddrPortFrom(addressAt(body[40:]), be.Uint16(body[36:]))
	}
	if result := s.check(&r, addressAt(body[20:])); result != success {
		return result, 0
	}
	outside, err := s.Grant(r)
	if err == nil && r.Lifetime > 0 {
		be.PutUint16(body[18:], outside.Port())
		*(*[16]byte)(body[20:]) = outside.Addr().As16()
	}
	return resultOf(err), uint32(r.Lifetime.Seconds())
}

func readOptions(b []byte, op int) (insists bool, result byte) {
	for len(b) > 0 {
		size := 4 + (int(be.Uint16(b[2:]))+3)&^3
		switch isPreference := b[0] == optionPreferFailure; {
		case size > len(b), isPreference && (insists || size > 4):
			return false, malformedOption
		case isPreference && op == opPeer:
			return false, malformedRequest
		case isPreference && op == opMap:
			insists = true
		case b[0] < firstOptionalOption:
			return false, unsupportedOption
		}
		b = b[size:]
	}
	return insists, success
}

// check is sections 11.3 and 12.3.
func (s *Server) check(r *relay.PortRequest, wanted netip.Addr) byte {
	isPeer := r.Peer.IsValid()
	port := r.Inside.Port()
	switch {
	case r.Protocol == 0 && port != 0,
		isPeer && (port == 0 || r.Peer.Port() == 0 || !r.Peer.Addr().Is4() || !r.Peer.Addr().IsGlobalUnicast()):
		return malformedRequest
	case r.Insists && (r.Port == 0 || r.Lifetime == 0):
		return malformedOption
	case r.Lifetime > 0 && (r.Protocol != tcp && r.Protocol != udp || port == 0): // no host can have all ports
		return unsupportedProtocol
	case !s.Public.IsValid():
		return networkFailure
	case (r.Insists || isPeer) && !wanted.IsUnspecified() && wanted != s.Public:
		return cannotProvide
	}
	return success
}

func resultOf(err error) byte {
	for reason, result := range map[error]byte{
		nil:               success,
		relay.ErrNotOwner: notAuthorized,
		relay.ErrQuota:    overQuota,
		relay.ErrNoPort:   noResources,
		relay.ErrNotThat:  cannotProvide,
	} {
		if errors.Is(err, reason) {
			return result
		}
	}
	return networkFailure
}

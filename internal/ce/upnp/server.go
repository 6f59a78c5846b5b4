package upnp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"time"

	"golang.org/x/net/netutil"
)

// ControlPort is the TCP port of the descriptions and the actions.
const ControlPort = 5000

// A Server is the gateway on one interface of the LAN.
type Server struct {
	gateway *Gateway
	seed    string                // of its UUIDs
	subnets func() []netip.Prefix // its addresses now, with their lengths
}

// On returns the gateway's server for an interface.
func (g *Gateway) On(lan *net.Interface) *Server {
	subnets := func() (all []netip.Prefix) {
		addresses, _ := lan.Addrs() // with none, it serves nobody
		for _, a := range addresses {
			if p, _ := netip.ParsePrefix(a.String()); p.Addr().Is4() {
				all = append(all, p)
			}
		}
		return all
	}
	return &Server{g, lan.Name + lan.HardwareAddr.String(), subnets}
}

// ownAddressFor returns false for a host that is not on the LAN.
func (s *Server) ownAddressFor(host netip.Addr) (netip.Addr, bool) {
	for _, p := range s.subnets() {
		if p.Contains(host) {
			return p.Addr(), true
		}
	}
	return netip.Addr{}, false
}

// Serve answers searches on conn and requests on listener until ctx ends, and then closes both.
func (s *Server) Serve(ctx context.Context, conn *net.UDPConn, listener net.Listener) {
	const mostConnections, longestHeader = 32, 8 << 10
	web := &http.Server{
		Handler:        s.handler(),
		ReadTimeout:    5 * time.Second,
		WriteTimeout:   5 * time.Second,
		MaxHeaderBytes: longestHeader,
		ErrorLog:       log.New(io.Discard, "", 0),
	}
	web.SetKeepAlivesEnabled(false)
	defer web.Close()
	defer conn.Close()
	go func() { _ = web.Serve(netutil.LimitListener(listener, mostConnections)) }()
	go s.answerSearches(conn)
	for ctx.Err() == nil {
		s.announce(conn, "alive")
		select {
		case <-ctx.Done():
		case <-time.After(maxAge / 3):
		}
	}
	s.announce(conn, "byebye")
}

func (s *Server) announce(conn *net.UDPConn, state string) {
	for _, p := range s.subnets() {
		for _, message := range announcements(state, s.seed, p.Addr()) {
			_, _ = conn.WriteToUDPAddrPort(message, Group) // a host can still search
		}
	}
}

func (s *Server) answerSearches(conn *net.UDPConn) {
	buffer := make([]byte, 1500)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if own, isOnLAN := s.ownAddressFor(from.Addr().Unmap()); isOnLAN {
			for _, answer := range answers(buffer[:n], s.seed, own) {
				_, _ = conn.WriteToUDPAddrPort(answer, from) // the host searches again
			}
		}
	}
}

func (s *Server) handler() http.Handler {
	const longestBody = 16 << 10
	mux := http.NewServeMux()
	route := func(pattern string, answer func(r *http.Request, host netip.Addr) (int, string)) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			from, _ := netip.ParseAddrPort(r.RemoteAddr)
			if !s.admits(r, from.Addr()) {
				http.Error(w, "only hosts on the LAN may ask, by the gateway's address", http.StatusForbidden)
				return
			}
			status, body := answer(r, from.Addr())
			w.Header().Set("Content-Type", `text/xml; charset="utf-8"`)
			w.Header().Set("Content-Length", fmt.Sprint(len(body))) // small clients cannot read chunks
			w.Header().Set("Ext", "")
			w.WriteHeader(status)
			_, _ = io.WriteString(w, body)
		})
	}
	fixed := func(text string) func(*http.Request, netip.Addr) (int, string) {
		return func(*http.Request, netip.Addr) (int, string) { return http.StatusOK, text }
	}
	for _, version := range versions {
		route(fmt.Sprint("GET /", version), fixed(describeGateway(version, s.seed)))
		for _, d := range devices[1:] {
			path := fmt.Sprintf("/%d/%s", version, d.service.name)
			route("GET "+path, fixed(d.service.describe(version)))
			route("POST "+path, func(r *http.Request, host netip.Addr) (int, string) {
				return s.gateway.control(d.service, host, io.LimitReader(r.Body, longestBody))
			})
		}
	}
	return mux
}

// admits keeps out web pages too. One cannot send a SOAPAction to another site, unless it gives the gateway a name.
func (s *Server) admits(r *http.Request, host netip.Addr) bool {
	_, isOnLAN := s.ownAddressFor(host)
	_, errWithPort := netip.ParseAddrPort(r.Host)
	_, errBare := netip.ParseAddr(r.Host)
	isByAddress := errWithPort == nil || errBare == nil
	return isOnLAN && isByAddress && (r.Method != http.MethodPost || r.Header.Get("Soapaction") != "")
}

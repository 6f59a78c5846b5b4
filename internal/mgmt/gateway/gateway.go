// Package gateway serves the API over mutual TLS. It runs in a process of its own, with no privileges, so that a
// stranger's bytes never reach the process that owns the NICs, and its garbage never stops a worker. Only requests
// that a known client may make are passed on to the relay.
package gateway

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"softwired/internal/api"
	"softwired/internal/mgmt"
	"softwired/internal/mgmt/restconf"
)

// Command is the argument with which the program runs as a gateway.
const Command = "api-gateway"

const (
	handshakesPerSecond = 200
	// greetWithin is how long a client may take over its handshake, and then over the head of a request.
	greetWithin = 10 * time.Second
	// requestsEach keeps one client from taking all the connections, and with imports, all the relay's buffer.
	requestsEach = 32
)

// A Gateway is safe for concurrent use.
type Gateway struct {
	trust      atomic.Pointer[trust]
	proxy      httputil.ReverseProxy
	handshakes <-chan time.Time

	mu   sync.Mutex
	open map[string]int // requests, by client
}

var quiet = log.New(io.Discard, "", 0) // a stranger must not be able to fill the log

// New returns a gateway that passes requests on over one connection. Give it its settings before it serves.
func New(toRelay net.Conn) *Gateway {
	g := &Gateway{handshakes: time.Tick(time.Second / handshakesPerSecond), open: map[string]int{}}
	var isTaken atomic.Bool
	transport := &http.Transport{
		Protocols: &http.Protocols{}, MaxConnsPerHost: 1, DisableCompression: true,
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			if isTaken.Swap(true) {
				toRelay.Close() // the relay then starts another gateway
				return nil, errors.New("the connection is lost")
			}
			return toRelay, nil
		},
	}
	transport.Protocols.SetUnencryptedHTTP2(true)
	g.proxy = httputil.ReverseProxy{
		Transport: transport, FlushInterval: -1, ErrorLog: quiet,
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL = &url.URL{Scheme: "http", Host: "softwired", Path: r.In.URL.Path, RawQuery: r.In.URL.RawQuery}
			r.Out.Header = http.Header{
				mgmt.ClientHeader: r.In.Header[mgmt.ClientHeader], mgmt.UserHeader: r.In.Header[mgmt.UserHeader],
			}
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			mgmt.Refuse(w, api.Errorf(api.Unavailable, "the relay did not answer (%v); see its log", err))
		},
	}
	// The relay gives up a connection that is silent for its first ten seconds, so this opens it.
	go func() {
		if answer, err := (&http.Client{Transport: transport}).Get("http://softwired/healthz"); err == nil {
			answer.Body.Close()
		}
	}()
	return g
}

// Use gives the gateway new settings. They hold for open connections too.
func (g *Gateway) Use(s *Settings) error {
	t, err := s.parse()
	if err == nil {
		g.trust.Store(t)
	}
	return err
}

// Serve serves until the listener is closed.
func (g *Gateway) Serve(listener net.Listener) error {
	server := &http.Server{
		Handler: g, ReadHeaderTimeout: greetWithin, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 16 << 10,
		ConnState: mgmt.MakeRoom(false), ErrorLog: quiet,
	}
	return server.Serve(tls.NewListener(mgmt.Limit(listener), &tls.Config{GetConfigForClient: g.greet}))
}

// greet waits its turn, since each handshake costs a signature, whoever asks for it.
func (g *Gateway) greet(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	select {
	case <-g.handshakes:
	case <-hello.Context().Done():
		return nil, hello.Context().Err()
	case <-time.After(greetWithin):
		return nil, errors.New("too many handshakes")
	}
	t := g.trust.Load()
	return &tls.Config{
		Certificates: []tls.Certificate{t.own}, ClientCAs: t.authorities, ClientAuth: tls.RequireAndVerifyClientCert,
		MinVersion: tls.VersionTLS12, SessionTicketsDisabled: true,
	}, nil
}

func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	name, err := g.admit(r)
	refuse := mgmt.Refuse
	if restconf.Serves(r) {
		refuse = restconf.Refuse
	}
	if err != nil {
		// Its body is not waited for, and the connection is not kept.
		w.Header().Set("Connection", "close")
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(time.Second))
		refuse(w, err)
		return
	}
	defer g.count(name, -1)
	if g.count(name, 1) > requestsEach {
		refuse(w, api.Errorf(api.Unavailable, "%q has %d requests open, which is the most; wait for one",
			name, requestsEach))
		return
	}
	if restconf.Serves(r) {
		restconf.Serve(w, r, mgmt.NewClientOver(g.proxy.Transport, name))
		return
	}
	r.Header.Set(mgmt.ClientHeader, url.QueryEscape(name))
	r.Body = http.MaxBytesReader(w, r.Body, mgmt.LargestBody(r))
	if r.Method == http.MethodGet {
		r.ContentLength = 0 // so its body is not passed on
	}
	g.proxy.ServeHTTP(w, r)
}

func (g *Gateway) count(name string, more int) int {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.open[name] += more
	return g.open[name]
}

// admit returns the client's name, if it may make the request.
func (g *Gateway) admit(r *http.Request) (name string, err error) {
	t := g.trust.Load()
	chain := r.TLS.PeerCertificates
	// The connection may have outlasted the certificate, or the trust in its authority.
	options := x509.VerifyOptions{
		Roots: t.authorities, Intermediates: x509.NewCertPool(),
		KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	for _, c := range chain[1:] {
		options.Intermediates.AddCert(c)
	}
	if _, err := chain[0].Verify(options); err != nil {
		return "", api.Errorf(api.Forbidden, "the certificate is no longer good (%v); get a new one", err)
	}
	names := append([]string{chain[0].Subject.CommonName}, chain[0].DNSNames...)
	name, role := t.roleOf(names)
	switch {
	case name == "":
		return "", api.Errorf(api.Forbidden,
			"%.80q is not allowed here; add it to admins, support or readers in [api]", names[0])
	case role >= mgmt.RoleFor(r) || restconf.OnlyReads(r):
		return name, nil
	case role == mgmt.Support:
		return "", api.Errorf(api.Forbidden,
			"%q has the role support, and may neither change anything nor trace; use an admin's certificate", name)
	}
	return "", api.Errorf(api.Forbidden,
		"%q is a reader, and may neither change anything nor see packets; use an admin's certificate", name)
}

// roleOf returns the one among a certificate's names that may do the most, or none.
func (t *trust) roleOf(names []string) (string, mgmt.Role) {
	lists := [...][]string{mgmt.Admin: t.Admins, mgmt.Support: t.Support, mgmt.Reader: t.Readers}
	for role, list := range slices.Backward(lists[:]) {
		if at := slices.IndexFunc(names, func(n string) bool { return slices.Contains(list, n) }); at >= 0 {
			return names[at], mgmt.Role(role)
		}
	}
	return "", 0
}

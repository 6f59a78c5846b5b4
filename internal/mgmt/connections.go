package mgmt

import (
	"net"
	"net/http"
	"slices"
	"sync"

	"golang.org/x/net/netutil"
)

const maxConnections = 512

// Limit bounds the open connections of a listener, and with them memory and file descriptors.
func Limit(l net.Listener) net.Listener { return netutil.LimitListener(l, maxConnections) }

// MakeRoom returns a hook for http.Server.ConnState. It keeps a place free within Limit, so that those who
// connect and say nothing cannot keep out a health check. It closes the connection that has been idle longest.
// If none is idle and requests are brief, it closes the one that has been busy longest.
func MakeRoom(requestsAreBrief bool) func(net.Conn, http.ConnState) {
	var mu sync.Mutex
	var idle, busy []net.Conn // each from the one that has been so longest
	return func(conn net.Conn, state http.ConnState) {
		mu.Lock()
		defer mu.Unlock()
		isThis := func(other net.Conn) bool { return other == conn }
		idle = slices.DeleteFunc(idle, isThis)
		busy = slices.DeleteFunc(busy, isThis)
		switch isFull := len(idle)+len(busy) >= maxConnections-1; {
		case state != http.StateNew && state != http.StateIdle || !isFull:
		case len(idle) > 0:
			go idle[0].Close() // closing TLS may wait
			idle = idle[1:]
		case requestsAreBrief:
			go busy[0].Close()
			busy = busy[1:]
		}
		switch state {
		case http.StateNew, http.StateIdle:
			idle = append(idle, conn)
		case http.StateActive:
			busy = append(busy, conn)
		}
	}
}

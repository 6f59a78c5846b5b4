//go:build linux

package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strconv"
	"time"
)

const (
	webPort  = 80
	echoPort = 7
)

// noise returns the same n bytes each time.
func noise(n int) io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), int64(n)) }

func digest(r io.Reader) string {
	sum := sha256.New()
	n, err := io.Copy(sum, r)
	return fmt.Sprintf("%d bytes, %x, %v", n, sum.Sum(nil), err)
}

// serve starts a UDP echo, and a web server that gives noise, takes uploads and says who asks.
func (n *node) serve() {
	web := http.NewServeMux()
	web.HandleFunc("GET /noise/{bytes}", func(w http.ResponseWriter, r *http.Request) {
		size, _ := strconv.Atoi(r.PathValue("bytes"))
		_, _ = io.Copy(w, noise(size))
	})
	web.HandleFunc("POST /digest", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, digest(r.Body)) })
	web.HandleFunc("GET /whoami", func(w http.ResponseWriter, r *http.Request) { fmt.Fprintln(w, r.RemoteAddr) })
	server := &http.Server{Handler: web, ReadHeaderTimeout: time.Minute}
	listener := must(n, func() (net.Listener, error) { return net.ListenTCP("tcp", &net.TCPAddr{Port: webPort}) })
	go func() { _ = server.Serve(listener) }()
	n.onClose(func() { server.Close() })

	echo := n.udp(echoPort)
	go func() {
		buffer := make([]byte, 1<<16)
		for {
			size, from, err := echo.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			_, _ = echo.WriteToUDPAddrPort(buffer[:size], from)
		}
	}()
}

// udp opens a socket for both families.
func (n *node) udp(port int) *net.UDPConn {
	conn := must(n, func() (*net.UDPConn, error) { return net.ListenUDP("udp", &net.UDPAddr{Port: port}) })
	n.onClose(func() { conn.Close() })
	return conn
}

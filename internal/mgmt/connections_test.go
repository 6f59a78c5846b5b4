package mgmt

import (
	"fmt"
	"net"
	"net/http"
	"testing"
	"time"

	"softwired/internal/testkit/running"
)

func TestClientsThatHangOnDoNotKeepOutAHealthCheck(t *testing.T) {
	for name, request := range map[string]string{
		"silent":                  "",
		"idle after a request":    "GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n",
		"in the middle of a body": "GET /healthz HTTP/1.1\r\nHost: x\r\nContent-Length: 10\r\n\r\n",
	} {
		t.Run(name, func(t *testing.T) {
			listener, err := net.Listen("tcp", "127.0.0.1:0")
			if err != nil {
				t.Fatal(err)
			}
			server := NewReadOnlyServer(running.Start(t).Relay)
			server.ReadTimeout = time.Hour // so that only making room can let the check in
			server.IdleTimeout = time.Hour
			go func() { _ = server.Serve(Limit(listener)) }()
			defer server.Close()
			for range maxConnections + 100 {
				conn, err := net.Dial("tcp", listener.Addr().String())
				if err != nil {
					t.Fatal(err)
				}
				defer conn.Close()
				fmt.Fprint(conn, request)
			}
			answer, err := (&http.Client{Timeout: time.Minute, Transport: &http.Transport{}}).
				Get("http://" + listener.Addr().String() + "/healthz")
			if err != nil || answer.StatusCode != http.StatusOK {
				t.Fatal(answer, err)
			}
			answer.Body.Close()
		})
	}
}

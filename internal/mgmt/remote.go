package mgmt

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"go.uber.org/zap"
)

// ClientHeader says who asks. The gateway sets it from a certificate. On the socket it is the client's own word,
// which is as good as root's.
const ClientHeader = "Softwired-Client"

func clientOf(r *http.Request) string {
	name, _ := url.QueryUnescape(r.Header.Get(ClientHeader))
	return fmt.Sprintf("%.256s", cmp.Or(name, "the socket"))
}

// readable are the routes that a reader may GET. A new route is closed to readers until it is added here.
var readable = []string{
	"/healthz", "/metrics", "/v1/status", "/v1/reload", "/v1/blocks", "/v1/top", "/v1/bindings", "/v1/lookup",
	"/v1/fleet", "/v1/fleet/config", "/v1/fleet/history", limitsRoute, "/v1/floods", "/v1/top/ports", "/v1/domains",
}

// ReadersMay reports whether a request changes nothing, and shows no packet.
func ReadersMay(r *http.Request) bool {
	return r.Method == http.MethodGet && slices.Contains(readable, r.URL.Path)
}

type auditKey struct{}

// NewGatewayServer returns a server of the whole API, for the one connection of HTTP/2 on which the gateway passes
// requests on. Before it answers one that a reader could not make, it logs who asked for what, and the answer.
func NewGatewayServer(relay Relay, all Bindings, audit *zap.Logger) *http.Server {
	served := allRoutes(relay, all)
	server := served.server()
	server.Protocols = &http.Protocols{}
	server.Protocols.SetUnencryptedHTTP2(true)
	// An import that waits its turn reads nothing, and must not use up the room that other requests need.
	server.HTTP2 = &http.HTTP2Config{
		MaxConcurrentStreams:          2 * maxConnections,
		MaxReceiveBufferPerStream:     64 << 10,
		MaxReceiveBufferPerConnection: 3 << 20,
	}
	server.IdleTimeout = -1
	server.ConnState = nil
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		record := func(answer any) {
			text, _ := json.Marshal(answer)
			audit.Info("remote request", zap.String("client", clientOf(r)), zap.String("method", r.Method),
				zap.String("route", fmt.Sprintf("%.1000s", r.URL.RequestURI())),
				zap.String("answer", fmt.Sprintf("%.500s", text)))
			_ = audit.Sync() // the log's own Fault reports a failure
		}
		if !ReadersMay(r) {
			r = r.WithContext(context.WithValue(r.Context(), auditKey{}, record))
		}
		served.ServeHTTP(w, r)
	})
	return server
}

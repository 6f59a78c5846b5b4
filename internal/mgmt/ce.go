package mgmt

import (
	"net/http"

	"softwired/internal/api"
)

// NewCEServer returns a server of a CE's status.
func NewCEServer(status func() api.CEStatus) *http.Server {
	return routes{"/v1/status": {"GET": func(*response, *http.Request) (any, error) { return status(), nil }}}.server()
}

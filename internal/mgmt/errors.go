package mgmt

import (
	"net/http"

	"softwired/internal/api"
)

// statusOf is the HTTP status that stands for each kind of error.
var statusOf = map[api.Kind]int{
	api.Internal:      http.StatusInternalServerError,
	api.Invalid:       http.StatusBadRequest,
	api.NotFound:      http.StatusNotFound,
	api.WrongMethod:   http.StatusMethodNotAllowed,
	api.TooLarge:      http.StatusRequestEntityTooLarge,
	api.Conflict:      http.StatusConflict,
	api.ConfigRefused: http.StatusUnprocessableEntity,
	api.Unknown:       http.StatusGone,
	api.Unavailable:   http.StatusServiceUnavailable,
	api.Forbidden:     http.StatusForbidden,
	api.DiskFull:      http.StatusInsufficientStorage,
}

func kindOf(status int) api.Kind {
	for kind, known := range statusOf {
		if known == status {
			return kind
		}
	}
	return api.Internal
}

// Package api has the requests, the answers and the kinds of error of the management API, as Go types.
// It knows nothing of how they travel. docs/openapi.yaml describes each field.
package api

import (
	"errors"
	"fmt"

	"softwired/internal/bindings"
	"softwired/internal/bindings/history"
)

// A Kind says why a request was refused, so that a program need not read the message.
type Kind int

// The kinds of error.
const (
	Internal      Kind = iota // the relay itself failed
	Invalid                   // the request cannot be read
	NotFound                  // nothing or nobody has that name
	WrongMethod               // the route does not do that
	TooLarge                  // the request is over a limit
	Conflict                  // it clashes with how things stand
	ConfigRefused             // the config has a mistake, or needs a restart
	Unknown                   // the history does not say
	Unavailable               // it may succeed later
	DiskFull                  // it cannot be stored
	Forbidden                 // the client's role does not allow it
)

// An Error is a refusal.
type Error struct {
	Kind    Kind   `json:"-"`
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }

// Errorf returns an *Error.
func Errorf(kind Kind, format string, args ...any) error {
	return &Error{kind, fmt.Sprintf(format, args...)}
}

// KindOf returns the kind of an *Error, or of an error from the bindings or their history.
func KindOf(err error) Kind {
	var refusal *Error
	switch {
	case errors.As(err, &refusal):
		return refusal.Kind
	case errors.Is(err, bindings.ErrInvalid):
		return Invalid
	case errors.Is(err, bindings.ErrNotFound):
		return NotFound
	case errors.Is(err, bindings.ErrConflict):
		return Conflict
	case errors.Is(err, bindings.ErrUnavailable):
		return Unavailable
	case errors.Is(err, bindings.ErrFull):
		return DiskFull
	case errors.Is(err, history.ErrUnknown):
		return Unknown
	}
	return Internal
}

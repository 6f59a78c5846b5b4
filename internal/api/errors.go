// Package api has the requests, the answers and the kinds of error of the management API, as Go types. It imports
// nothing of ours, so that every package can use them. docs/openapi.yaml describes each field.
package api

import (
	"errors"
	"fmt"
)

// A Kind says why a request was refused, so that a program need not read the message. Its value is the HTTP status.
type Kind int

// The kinds of error.
const (
	Invalid       Kind = 400 // the request cannot be read
	Forbidden     Kind = 403 // the client's role does not allow it
	NotFound      Kind = 404 // nothing or nobody has that name
	WrongMethod   Kind = 405 // the route does not do that
	Conflict      Kind = 409 // it clashes with how things stand
	Unknown       Kind = 410 // the history does not say
	TooLarge      Kind = 413 // the request is over a limit
	ConfigRefused Kind = 422 // the config has a mistake, or needs a restart
	Internal      Kind = 500 // the relay itself failed
	Unavailable   Kind = 503 // it may succeed later
	DiskFull      Kind = 507 // it cannot be stored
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

// KindOf returns the kind of the *Error within an error. Any other error is Internal, and nil has no kind.
func KindOf(err error) Kind {
	if refusal, ok := errors.AsType[*Error](err); ok {
		return refusal.Kind
	}
	if err == nil {
		return 0
	}
	return Internal
}

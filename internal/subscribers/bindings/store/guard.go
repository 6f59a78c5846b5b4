package store

import (
	"cmp"
	"errors"
	"fmt"
)

// ErrDamaged is the kind of error for a file that has gone bad while it was open.
var ErrDamaged = errors.New("the store is damaged")

func (s *Store) guard(f func() error) error {
	err := s.file.Use(s.path, f)
	return cmp.Or(s.Check(), err)
}

// Check returns an ErrDamaged if the file has gone bad.
func (s *Store) Check() error {
	if s.db == nil && s.file.Fault() == nil || s.file.Check(s.path) == nil {
		return nil
	}
	return damage{s.path, s.file.Fault()}
}

type damage struct {
	path  string
	cause error
}

func (damage) Unwrap() error { return ErrDamaged }

func (d damage) Error() string {
	return fmt.Sprintf("%s: the store is damaged (%v), so no binding can change; move the file away and "+
		"restart the relay, and then, unless it is in a cluster, import a backup",
		d.path, d.cause)
}

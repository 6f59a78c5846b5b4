package change

import "softwired/internal/config"

// Prepare lets a test act between the two steps of a change.
func (ch *Changer) Prepare(next *config.Config) (*Change, error) { return ch.prepare(next, attempt{}) }

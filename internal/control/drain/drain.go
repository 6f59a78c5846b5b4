// Package drain says whether a relay is to get no traffic for now. It goes on forwarding whatever comes.
package drain

import (
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/store/state"
)

// A Drain is safe for concurrent use.
type Drain struct {
	store   *state.DB
	log     *zap.Logger
	changed func()

	mu         sync.Mutex // held for a change
	isOn, held atomic.Bool
}

// Open returns a drain that is on if it was held. It calls changed after each start and end.
func Open(store *state.DB, log *zap.Logger, changed func()) (*Drain, error) {
	d := &Drain{store: store, log: log, changed: changed}
	var held bool
	err := store.Get(state.Drain, &held)
	d.isOn.Store(held)
	d.held.Store(held)
	return d, err
}

// IsOn reports whether the relay is drained.
func (d *Drain) IsOn() bool { return d.isOn.Load() }

// IsHeld reports whether it would still be so after a restart.
func (d *Drain) IsHeld() bool { return d.held.Load() }

// Start starts the drain. If the hold cannot be stored, it drains all the same.
func (d *Drain) Start(hold bool) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.set(true)
	if !hold {
		return nil
	}
	if err := d.store.Commit(state.Changes{state.Drain: true}); err != nil {
		return api.Errorf(api.KindOf(err), "it is drained, but a restart would end that: %v", err)
	}
	d.held.Store(true)
	return nil
}

// End ends the drain, and its hold. A full disk does not stand in the way, and is a fault of its own.
func (d *Drain) End() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.held.Swap(false) {
		d.store.Keep(state.Changes{state.Drain: nil})
	}
	d.set(false)
}

func (d *Drain) set(on bool) {
	if d.isOn.Swap(on) != on {
		d.log.Info("drain changed", zap.Bool("draining", on))
		d.changed()
	}
}

package change

import (
	"softwired/internal/api"
	"softwired/internal/config"
)

// TryShared prepares and judges a fleet's config, and says what it would do, with the changes by key. The change stays
// prepared, since that can take seconds, until it is taken, or ForgetShared or any other change aborts it.
func (ch *Changer) TryShared(shared *config.Shared, how api.Apply) (api.Reloaded, error) {
	const maxLines = 40
	ch.reloading.Lock()
	defer ch.reloading.Unlock()
	change, err := ch.prepareShared(shared, how, false)
	if err == nil {
		defer ch.keepReady(change)
	}
	effect := change.Effect
	if running := ch.Snapshots.State(); len(effect.Changes) > 0 && !running.IsWaiting() {
		if byKey := running.Outline.Diff(change.state.Outline, maxLines); len(byKey) > 0 {
			effect.Changes = byKey
		}
	}
	effect.Changes = effect.Changes[:min(len(effect.Changes), maxLines+1)]
	return effect, err
}

// TakeShared puts to use the config of a rollout that is under way.
func (ch *Changer) TakeShared(shared *config.Shared, how api.Apply) error {
	return ch.takeShared(shared, how, false)
}

// FollowShared puts to use the config that holds for the fleet. That has been judged, and a relay must not differ.
func (ch *Changer) FollowShared(shared *config.Shared) error {
	return ch.takeShared(shared, api.Apply{}, true)
}

func (ch *Changer) takeShared(shared *config.Shared, how api.Apply, isDecided bool) (err error) {
	ch.reloading.Lock()
	defer ch.reloading.Unlock()
	change := ch.ready.Swap(nil)
	if change != nil && (change.state.Config.Shared != shared || isDecided) {
		change.Abort()
		change = nil
	}
	if change == nil {
		change, err = ch.prepareShared(shared, how, isDecided)
	}
	if err == nil {
		_, err = change.Commit()
	}
	return err
}

func (ch *Changer) keepReady(change *Change) {
	ch.ready.Store(change)
	select {
	case <-ch.closed: // Stop is waiting for it
		ch.ForgetShared()
	default:
	}
}

// ForgetShared aborts the change that TryShared has left, if there is one.
func (ch *Changer) ForgetShared() {
	if change := ch.ready.Swap(nil); change != nil {
		change.Abort()
	}
}

func (ch *Changer) prepareShared(shared *config.Shared, how api.Apply, isDecided bool) (*Change, error) {
	next, err := ch.Snapshots.State().Config.WithShared(shared)
	if err != nil {
		return &Change{}, err
	}
	if how.Unended {
		next.MarkUnended()
	}
	return ch.prepare(next, attempt{what: "the fleet's config", how: how.How, isDecided: isDecided, isShared: true})
}

package change

import (
	"softwired/internal/api"
	"softwired/internal/config"
)

// TryShared says what TakeShared would do, with the changes by key. The change stays prepared, since that can take
// seconds, until it is taken, or ForgetShared or any other change aborts it.
func (ch *Changer) TryShared(shared *config.Shared, force bool) (api.Reloaded, error) {
	const maxLines = 40
	ch.reloading.Lock()
	defer ch.reloading.Unlock()
	change, err := ch.prepareShared(shared, changeOptions{mustTake: force})
	if err != nil {
		return api.Reloaded{}, err
	}
	defer ch.keepReady(change)
	effect := change.Effect
	if byKey := ch.Snapshots.State().Outline.Diff(change.state.Outline, maxLines); len(byKey) > 0 &&
		!ch.Snapshots.State().IsWaiting() {
		effect.Changes = byKey
	}
	effect.Changes = effect.Changes[:min(len(effect.Changes), maxLines+1)]
	return effect, nil
}

// TakeShared puts a fleet's config to use. If it is forced, run-time bindings that it has no place for are left out.
func (ch *Changer) TakeShared(shared *config.Shared, force bool) (err error) {
	ch.reloading.Lock()
	defer ch.reloading.Unlock()
	change := ch.ready.Swap(nil)
	if change != nil && (change.state.Config.Shared != shared || change.options.mustTake != force) {
		change.Abort()
		change = nil
	}
	if change == nil {
		change, err = ch.prepareShared(shared, changeOptions{mustTake: force, skipEffect: true})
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

func (ch *Changer) prepareShared(shared *config.Shared, options changeOptions) (*Change, error) {
	next, err := ch.Snapshots.State().Config.WithShared(shared)
	if err != nil {
		return nil, err
	}
	options.isShared = true
	return ch.prepare(next, options)
}

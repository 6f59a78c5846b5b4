package control

import (
	"softwired/internal/api"
	"softwired/internal/config"
)

// IsWaiting reports whether the relay shares its fleet's config, and has not had one yet.
func (s *State) IsWaiting() bool { return s.Config.SharesConfig && s.Config.Shared == nil }

// TryShared says what TakeShared would do, with the changes by key. The change stays prepared, since that can take
// seconds, until it is taken, or ForgetShared or any other change aborts it.
func (o *Owner) TryShared(shared *config.Shared, force bool) (api.Reloaded, error) {
	const maxLines = 40
	o.reloading.Lock()
	defer o.reloading.Unlock()
	change, err := o.prepareShared(shared, changeOptions{mustTake: force})
	if err != nil {
		return api.Reloaded{}, err
	}
	defer o.keepReady(change)
	effect := change.Effect
	if byKey := o.State().Outline.Diff(change.state.Outline, maxLines); len(byKey) > 0 && !o.State().IsWaiting() {
		effect.Changes = byKey
	}
	effect.Changes = effect.Changes[:min(len(effect.Changes), maxLines+1)]
	return effect, nil
}

// TakeShared puts a fleet's config to use. If it is forced, run-time bindings that it has no place for are left out.
func (o *Owner) TakeShared(shared *config.Shared, force bool) (err error) {
	o.reloading.Lock()
	defer o.reloading.Unlock()
	change := o.ready.Swap(nil)
	if change != nil && (change.state.Config.Shared != shared || change.options.mustTake != force) {
		change.Abort()
		change = nil
	}
	if change == nil {
		change, err = o.prepareShared(shared, changeOptions{mustTake: force, skipEffect: true})
	}
	if err == nil {
		_, err = change.Commit()
	}
	return err
}

func (o *Owner) keepReady(change *Change) {
	o.ready.Store(change)
	select {
	case <-o.closed: // Stop is waiting for it
		o.ForgetShared()
	default:
	}
}

// ForgetShared aborts the change that TryShared has left, if there is one.
func (o *Owner) ForgetShared() {
	if change := o.ready.Swap(nil); change != nil {
		change.Abort()
	}
}

func (o *Owner) prepareShared(shared *config.Shared, options changeOptions) (*Change, error) {
	next, err := o.State().Config.WithShared(shared)
	if err != nil {
		return nil, err
	}
	options.isShared = true
	return o.prepare(next, options)
}

package control

import (
	"softwired/internal/api"
	"softwired/internal/config"
)

// IsWaiting reports whether the relay shares its fleet's config, and has not had one yet.
func (s *State) IsWaiting() bool { return s.Config.SharesConfig && s.Config.Shared == nil }

// TryShared says what TakeShared would do, with the changes by key.
func (o *Owner) TryShared(shared *config.Shared, force bool) (api.Reloaded, error) {
	const maxLines = 40
	o.reloading.Lock()
	defer o.reloading.Unlock()
	change, err := o.prepareShared(shared, changeOptions{mustTake: force})
	if err != nil {
		return api.Reloaded{}, err
	}
	change.Abort()
	effect := change.Effect
	if byKey := o.State().Outline.Diff(change.state.Outline, maxLines); len(byKey) > 0 && !o.State().IsWaiting() {
		effect.Changes = byKey
	}
	effect.Changes = effect.Changes[:min(len(effect.Changes), maxLines+1)]
	return effect, nil
}

// TakeShared puts a fleet's config to use. If it is forced, run-time bindings that it has no place for are left out.
func (o *Owner) TakeShared(shared *config.Shared, force bool) error {
	o.reloading.Lock()
	defer o.reloading.Unlock()
	change, err := o.prepareShared(shared, changeOptions{mustTake: force, skipEffect: true})
	if err == nil {
		_, err = change.Commit()
	}
	return err
}

func (o *Owner) prepareShared(shared *config.Shared, options changeOptions) (*Change, error) {
	next, err := o.State().Config.WithShared(shared)
	if err != nil {
		return nil, err
	}
	options.isShared = true
	return o.prepare(next, options)
}

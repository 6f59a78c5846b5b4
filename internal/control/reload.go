package control

import (
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/config"
)

// Reloads returns how the reloads so far have ended.
func (o *Owner) Reloads() api.Reloads {
	reloads := *o.reloads.Load()
	reloads.ConfirmBy = o.confirmBy()
	return reloads
}

// Reload reads the config's file again, and puts it to use. If it is refused, nothing changes.
// With a time to confirm it in, the relay goes back by itself unless Confirm or a plain reload comes first.
func (o *Owner) Reload(confirmWithin time.Duration) (api.Reloaded, error) {
	const maxLogged = 20
	o.reloading.Lock()
	defer o.reloading.Unlock()
	result, err := o.reload(confirmWithin)
	count := o.Reloads()
	defer o.reloads.Store(&count)
	if err != nil {
		count.Failed++
		count.LastError = err.Error()
		o.log.Error("reload refused; the old table stays", zap.Error(err))
		return api.Reloaded{}, api.Errorf(api.ConfigRefused, "%v", err)
	}
	count.Succeeded++
	count.LastError = ""
	logged := result.Changes[:min(len(result.Changes), maxLogged)]
	o.log.Info("reloaded", zap.Uint64("generation", result.Generation), zap.Strings("changes", logged))
	for _, warning := range result.Warnings {
		o.log.Warn(warning)
	}
	return result, nil
}

func (o *Owner) reload(confirmWithin time.Duration) (api.Reloaded, error) {
	change, err := o.prepareFile()
	if err != nil {
		return api.Reloaded{}, err
	}
	before := o.trial.Load()
	if confirmWithin > 0 {
		if err := o.startTrial(confirmWithin); err != nil {
			change.Abort()
			return api.Reloaded{}, err
		}
	}
	result := change.Effect
	result.Untried = nil
	result.Generation, err = change.Commit()
	if err == nil && confirmWithin == 0 || err != nil && before == nil {
		o.endTrial()
	}
	result.ConfirmBy = o.confirmBy()
	return result, err
}

// TryReload says what Reload would do. It takes the same steps, and aborts where that commits.
func (o *Owner) TryReload() (api.Reloaded, error) {
	o.reloading.Lock()
	defer o.reloading.Unlock()
	change, err := o.prepareFile()
	if err != nil {
		return api.Reloaded{}, api.Errorf(api.ConfigRefused, "%v", err)
	}
	change.Abort()
	return change.Effect, nil
}

func (o *Owner) prepareFile() (*Change, error) {
	running := o.State().Config
	next, err := config.LoadWith(running.Path, running.Shared)
	if err != nil {
		return nil, err
	}
	return o.Prepare(next)
}

package change

import (
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/config"
)

// Reloads returns how the reloads so far have ended.
func (ch *Changer) Reloads() api.Reloads {
	reloads := *ch.reloads.Load()
	reloads.ConfirmBy = ch.confirmBy()
	return reloads
}

// Reload reads the config's file again, and puts it to use. If it is refused, nothing changes.
// With a time to confirm it in, the relay goes back by itself unless Confirm or a plain reload comes first.
func (ch *Changer) Reload(confirmWithin time.Duration) (api.Reloaded, error) {
	const maxLogged = 20
	ch.reloading.Lock()
	defer ch.reloading.Unlock()
	defer ch.Reloading()()
	var result api.Reloaded
	var err error
	ch.Heap.Job(func() { result, err = ch.reload(confirmWithin) })
	count := ch.Reloads()
	defer ch.reloads.Store(&count)
	if err != nil {
		count.Failed++
		count.LastError = err.Error()
		ch.Log.Error("reload refused; the old table stays", zap.Error(err))
		return api.Reloaded{}, api.Errorf(api.ConfigRefused, "%v", err)
	}
	count.Succeeded++
	count.LastError = ""
	logged := result.Changes[:min(len(result.Changes), maxLogged)]
	ch.Log.Info("reloaded", zap.Uint64("generation", result.Generation), zap.Strings("changes", logged))
	for _, warning := range result.Warnings {
		ch.Log.Warn(warning)
	}
	return result, nil
}

func (ch *Changer) reload(confirmWithin time.Duration) (api.Reloaded, error) {
	change, err := ch.prepareFile()
	if err != nil {
		return api.Reloaded{}, err
	}
	before := ch.trial.Load()
	if confirmWithin > 0 {
		if err := ch.startTrial(confirmWithin); err != nil {
			change.Abort()
			return api.Reloaded{}, err
		}
	}
	result := change.Effect
	result.Untried = nil
	result.Generation, err = change.Commit()
	if err == nil && confirmWithin == 0 || err != nil && before == nil {
		ch.endTrial()
	}
	result.ConfirmBy = ch.confirmBy()
	return result, err
}

// TryReload says what Reload would do. It takes the same steps, and aborts where that commits.
func (ch *Changer) TryReload() (api.Reloaded, error) {
	ch.reloading.Lock()
	defer ch.reloading.Unlock()
	var change *Change
	var err error
	ch.Heap.Job(func() { change, err = ch.prepareFile() })
	if err != nil {
		return api.Reloaded{}, api.Errorf(api.ConfigRefused, "%v", err)
	}
	change.Abort()
	return change.Effect, nil
}

func (ch *Changer) prepareFile() (*Change, error) {
	running := ch.Snapshots.State().Config
	next, err := config.LoadToRun(running.Path, running.Shared)
	if err != nil {
		return nil, err
	}
	return ch.Prepare(next)
}

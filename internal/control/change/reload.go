package change

import (
	"fmt"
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
func (ch *Changer) Reload(how api.How, confirmWithin time.Duration) (api.Reloaded, error) {
	const maxLogged = 20
	ch.reloading.Lock()
	defer ch.reloading.Unlock()
	if !how.DryRun {
		defer ch.Reloading()()
	}
	var result api.Reloaded
	var err error
	ch.Heap.Job(func() {
		running := ch.Snapshots.State().Config
		var next *config.Config
		if next, err = config.LoadToRun(running.Path, running.Shared); err == nil {
			result, err = ch.take(next,
				attempt{what: "a reload", how: how, isFromFile: true, confirmWithin: confirmWithin})
		}
	})
	if err != nil {
		err = api.Errorf(api.ConfigRefused, "%v", err)
	}
	if how.DryRun {
		return result, err
	}

	count := ch.Reloads()
	defer ch.reloads.Store(&count)
	if err != nil {
		count.Failed++
		count.LastError = err.Error()
		ch.Log.Error("reload refused; the old table stays", zap.Error(err))
		return api.Reloaded{}, err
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

// take puts one of the relay's own configs to use, and stores it as a revision. Hold reloading.
func (ch *Changer) take(next *config.Config, a attempt) (api.Reloaded, error) {
	change, err := ch.prepare(next, a)
	result := change.Effect
	if err != nil {
		return result, err
	}
	if a.how.DryRun {
		change.Abort()
		return result, nil
	}

	// A trial must never run without its way back, so that is stored first. Any other config runs on a full disk too.
	before := ch.ledger.Load()
	after, blobs := ch.nextLedger(change)
	if a.confirmWithin > 0 {
		if err := ch.Store.Commit(before.changesTo(after, blobs)); err != nil {
			change.Abort()
			return result, fmt.Errorf("the way back cannot be saved: %w", err)
		}
		ch.ledger.Store(after)
	}
	if result.Generation, err = change.Commit(); err != nil {
		ch.keep(before, nil)
		return result, err
	}
	ch.keep(after, blobs)
	ch.hold("")
	if after.File != after.current().Essence {
		ch.hold(rolledBack)
	}
	result.ConfirmBy = ch.confirmBy()
	return result, nil
}

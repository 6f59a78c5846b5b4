package change

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/config/model"
	"softwired/internal/store/state"
)

// A trial is a reload that is undone unless it is confirmed. It is stored with the binding files of the config to go
// back to, since the operator's files have changed and the relay may restart meanwhile.
type trial struct {
	Boot     string            `json:"boot"`
	Deadline time.Duration     `json:"deadline"` // an uptime, so that no step of the clock moves it
	Previous *model.Config     `json:"previous"`
	Files    map[string]string `json:"files"` // the digest of each of its bindings files
}

// startTrial saves the running config. If that is on trial itself, the one before it stays the way back.
func (ch *Changer) startTrial(period time.Duration) error {
	t := *cmp.Or(ch.trial.Load(), &trial{})
	changes := state.Changes{state.Trial: &t}
	running := ch.Snapshots.State().Config
	if t.Previous == nil {
		t.Previous = running.Model
		t.Files = map[string]string{}
		for name, packed := range running.Files {
			t.Files[name] = state.Digest(packed)
			changes[state.Blob(t.Files[name])] = packed
		}
	}
	now := ch.Clock.Read()
	t.Boot = now.Boot
	t.Deadline = now.Uptime + period
	if err := ch.Store.Commit(changes); err != nil {
		return fmt.Errorf("the way back cannot be saved: %w", err)
	}
	ch.trial.Store(&t)
	ch.trials.Notify()
	return nil
}

// resumeTrial goes on with one that a restart interrupted. After a reboot, its time is up.
func (ch *Changer) resumeTrial() error {
	var t *trial
	err := ch.Store.Get(state.Trial, &t)
	if t == nil {
		return err
	}
	if now := ch.Clock.Read(); t.Boot != now.Boot {
		t.Deadline = now.Uptime
	}
	ch.trial.Store(t)
	return nil
}

func (ch *Changer) endTrial() {
	if t := ch.trial.Swap(nil); t != nil {
		changes := state.Changes{state.Trial: nil}
		for _, digest := range t.Files {
			changes[state.Blob(digest)] = nil
		}
		ch.Store.Keep(changes)
	}
}

// WatchTrials goes back when a trial's time is up, until ctx ends.
func (ch *Changer) WatchTrials(ctx context.Context) {
	ch.trials.Each(ctx, func() {
		ch.reloading.Lock()
		defer ch.reloading.Unlock()
		t := ch.trial.Load()
		if t == nil || ctx.Err() != nil {
			return
		}
		if left := t.Deadline - ch.Clock.Read().Uptime; left > 0 {
			ch.trials.NotifyWithin(left)
		} else {
			ch.goBack()
		}
	})
}

// confirmBy returns when the trial ends, or the zero time.
func (ch *Changer) confirmBy() time.Time {
	t := ch.trial.Load()
	if t == nil {
		return time.Time{}
	}
	now := ch.Clock.Read()
	return now.Wall.Add(t.Deadline - now.Uptime).UTC().Round(time.Second)
}

// Confirm keeps the config that is on trial.
func (ch *Changer) Confirm() (api.Reloaded, error) {
	ch.reloading.Lock()
	defer ch.reloading.Unlock()
	if ch.trial.Load() == nil {
		return api.Reloaded{}, api.Errorf(api.Conflict,
			"no reload is waiting to be confirmed; softwired status says whether one has gone back")
	}
	ch.endTrial()
	ch.Log.Info("the reload is confirmed")
	return api.Reloaded{Generation: ch.Snapshots.State().Generation, Changes: []string{},
		Affected: []api.Affected{}}, nil
}

func (ch *Changer) goBack() {
	count := *ch.reloads.Load()
	count.LastError = "it was not confirmed in time, so the relay went back; " +
		"the file still has the change, and a restart would take it"
	if err := ch.restore(ch.trial.Load()); errors.Is(err, errStopping) {
		return
	} else if err != nil {
		count.LastError = fmt.Sprintf("it was not confirmed in time, and the relay cannot go back: %v", err)
	}
	count.Failed++
	ch.reloads.Store(&count)
	ch.endTrial()
	ch.Log.Error("a reload was not confirmed", zap.String("outcome", count.LastError))
}

func (ch *Changer) restore(t *trial) error {
	running := ch.Snapshots.State().Config
	files := map[string][]byte{}
	for name, digest := range t.Files {
		var packed []byte
		if err := ch.Store.Get(state.Blob(digest), &packed); err != nil {
			return err
		}
		files[name] = packed
	}
	previous, err := config.Compile(running.Path, t.Previous, files)
	if err == nil && running.Shared != nil {
		previous, err = previous.WithShared(running.Shared)
	}
	if err != nil {
		return err
	}
	change, err := ch.prepare(previous, changeOptions{skipEffect: true})
	if err == nil {
		_, err = change.Commit()
	}
	return err
}

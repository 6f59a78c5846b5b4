package change

import (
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
	Files    map[string]string `json:"files"`              // the digest of each of its bindings files
	Revision int               `json:"revision,omitempty"` // that it was, if that is known
}

// nextTrial returns one that starts now. If the running config is on trial itself, the one before it stays the way
// back.
func (ch *Changer) nextTrial(period time.Duration) *trial {
	l := ch.ledger.Load()
	t := trial{Previous: ch.Snapshots.State().Config.Own(), Files: l.current().Files, Revision: l.current().Revision}
	if l.trial != nil {
		t = *l.trial
	}
	now := ch.Clock.Read()
	t.Boot = now.Boot
	t.Deadline = now.Uptime + period
	ch.overdue.Store(new(""))
	return &t
}

// resumeTrial goes on with one that a restart interrupted. After a reboot, its time is up.
func (ch *Changer) resumeTrial(l *ledger) error {
	if err := ch.Store.Get(state.Trial, &l.trial); err != nil || l.trial == nil {
		return err
	}
	if l.trial.Previous == nil {
		return errors.New("the record of a reload that was not confirmed has no way back; " +
			"check the config, and remove state.db")
	}
	if now := ch.Clock.Read(); l.trial.Boot != now.Boot {
		l.trial.Deadline = now.Uptime
	}
	return nil
}

// WatchTrials goes back when a trial's time is up, until ctx ends.
func (ch *Changer) WatchTrials(ctx context.Context) {
	ch.changed.Each(ctx, func() {
		ch.reloading.Lock()
		defer ch.reloading.Unlock()
		t := ch.ledger.Load().trial
		if t == nil || ctx.Err() != nil {
			return
		}
		if left := t.Deadline - ch.Clock.Read().Uptime; left > 0 {
			ch.changed.NotifyWithin(left)
		} else {
			ch.goBack(t)
		}
	})
}

// confirmBy returns when the trial ends, or the zero time.
func (ch *Changer) confirmBy() time.Time {
	t := ch.ledger.Load().trial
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
	if ch.ledger.Load().trial == nil {
		return api.Reloaded{}, api.Errorf(api.Conflict,
			"no reload is waiting to be confirmed; softwired status says whether one has gone back")
	}
	next := *ch.ledger.Load()
	next.trial = nil
	ch.keep(&next, nil)
	ch.Log.Info("the reload is confirmed")
	return api.Reloaded{Generation: ch.Snapshots.State().Generation, Changes: []string{},
		Affected: []api.Affected{}}, nil
}

// goBack leaves out the bindings that only the trial had room for, and keeps what a restart has changed. So only the
// machine can stand in its way, and it then tries again.
func (ch *Changer) goBack(t *trial) {
	files, err := readFiles(ch.Store, t.Files)
	var previous *config.Config
	if err == nil {
		previous, err = ch.Snapshots.State().Config.Earlier(t.Previous, files)
	}
	if err == nil {
		how := api.How{By: "a trial that was not confirmed"}
		_, err = ch.take(previous, attempt{how: how, isDecided: true, restores: t.Revision})
	}
	if err != nil {
		ch.overdue.Store(new(fmt.Sprintf("a reload was not confirmed in time, and the relay cannot go back yet (%v); "+
			"mend that, or run softwired reload --confirm", err)))
		ch.changed.NotifyWithin(2 * time.Second)
		return
	}
	ch.overdue.Store(new(""))
	count := *ch.reloads.Load()
	count.Failed++
	count.LastError = "it was not confirmed in time, so the relay went back; " +
		"the file still has the change, which only a reload takes"
	ch.reloads.Store(&count)
	ch.Log.Error("a reload was not confirmed", zap.String("outcome", count.LastError))
}

// Problem says why the relay still runs a config whose trial is over, or is empty.
func (ch *Changer) Problem() string {
	if ch.ledger.Load().trial == nil {
		return ""
	}
	return *ch.overdue.Load()
}

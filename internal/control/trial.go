package control

import (
	"bufio"
	"cmp"
	"context"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/bindings"
	"softwired/internal/config"
	"softwired/internal/config/model"
	"softwired/internal/plan"
	"softwired/internal/textfile"
)

// A trial is a reload that is undone unless it is confirmed. The folder unconfirmed in state_dir has it, and the
// bindings of the config to go back to, since the operator's files have changed and the relay may restart meanwhile.
type trial struct {
	Boot     string        `json:"boot"`
	Deadline time.Duration `json:"deadline"` // an uptime, so that no step of the clock moves it
	Previous *model.Config `json:"previous"`
}

func (o *Owner) trialPath(name string) string {
	path, _ := filepath.Abs(filepath.Join(o.stateDir, "unconfirmed", name))
	return path
}

// confirmBy returns when the trial ends, or the zero time.
func (o *Owner) confirmBy() time.Time {
	t := o.trial.Load()
	if t == nil {
		return time.Time{}
	}
	now := o.clock.Read()
	return now.Wall.Add(t.Deadline - now.Uptime).UTC().Round(time.Second)
}

// startTrial saves the running config. If that is on trial itself, the one before it stays the way back.
func (o *Owner) startTrial(period time.Duration) (err error) {
	t := *cmp.Or(o.trial.Load(), &trial{})
	if t.Previous == nil {
		t.Previous, err = o.saveRunning()
	}
	if err == nil {
		now := o.clock.Read()
		t.Boot = now.Boot
		t.Deadline = now.Uptime + period
		encoded, _ := json.Marshal(t) // numbers and text cannot fail
		err = textfile.Replace(o.trialPath("trial.json"), encoded)
	}
	if err != nil {
		return fmt.Errorf("the way back cannot be saved (%w); make room in state_dir", err)
	}
	o.trial.Store(&t)
	return nil
}

func (o *Owner) saveRunning() (*model.Config, error) {
	m := *o.State().Config.Model
	m.Domains = slices.Clone(m.Domains)
	for i := range m.Domains {
		if d := &m.Domains[i]; d.BindingsFile != "" {
			d.Bindings = nil
			d.BindingsFile = o.trialPath(fmt.Sprint(i, ".csv"))
			if err := o.saveBindings(d.Name, d.BindingsFile); err != nil {
				return nil, err
			}
		}
	}
	return &m, nil
}

func (o *Owner) saveBindings(domain, path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	rows := csv.NewWriter(bufio.NewWriterSize(file, 1<<16))
	_ = rows.Write(bindings.CSVHeader) // an error stays
	err = o.bindings.List(netip.PrefixFrom(netip.IPv4Unspecified(), 0), func(r *bindings.Record) error {
		if r.Source != bindings.FromConfig || r.Domain != domain {
			return nil
		}
		return rows.Write(new(r.Row()).CSV())
	})
	rows.Flush()
	return errors.Join(err, rows.Error(), file.Sync(), file.Close())
}

// resumeTrial goes on with one that a restart interrupted. After a reboot, its time is up.
func (o *Owner) resumeTrial() {
	var t trial
	encoded, _ := os.ReadFile(o.trialPath("trial.json"))
	if json.Unmarshal(encoded, &t) != nil || t.Previous == nil {
		return
	}
	if now := o.clock.Read(); t.Boot != now.Boot {
		t.Deadline = now.Uptime
	}
	o.trial.Store(&t)
}

func (o *Owner) endTrial() {
	if o.trial.Swap(nil) != nil {
		_ = os.RemoveAll(o.trialPath("")) // that needs no room
	}
}

// Confirm keeps the config that is on trial.
func (o *Owner) Confirm() (api.Reloaded, error) {
	o.reloading.Lock()
	defer o.reloading.Unlock()
	if o.trial.Load() == nil {
		return api.Reloaded{}, api.Errorf(api.Conflict,
			"no reload is waiting to be confirmed; softwired status says whether one has gone back")
	}
	o.endTrial()
	o.log.Info("the reload is confirmed")
	return api.Reloaded{Generation: o.State().Generation, Changes: []string{}, Affected: []plan.Affected{}}, nil
}

// watchTrial goes back when a trial's time is up, until ctx ends.
func (o *Owner) watchTrial(ctx context.Context) {
	isDue := func() bool {
		t := o.trial.Load()
		return t != nil && o.clock.Read().Uptime >= t.Deadline && ctx.Err() == nil
	}
	for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
		if !isDue() {
			continue
		}
		o.reloading.Lock()
		if isDue() {
			o.goBack()
		}
		o.reloading.Unlock()
	}
}

func (o *Owner) goBack() {
	count := *o.reloads.Load()
	count.LastError = "it was not confirmed in time, so the relay went back; " +
		"the file still has the change, and a restart would take it"
	if err := o.restore(o.trial.Load().Previous); errors.Is(err, errStopping) {
		return
	} else if err != nil {
		count.LastError = fmt.Sprintf("it was not confirmed in time, and the relay cannot go back: %v", err)
	}
	count.Failed++
	o.reloads.Store(&count)
	o.endTrial()
	o.log.Error("a reload was not confirmed", zap.String("outcome", count.LastError))
}

func (o *Owner) restore(m *model.Config) error {
	running := o.State().Config
	previous, err := config.Compile(running.Path, m)
	if err == nil && running.Shared != nil {
		previous, err = previous.WithShared(running.Shared)
	}
	if err != nil {
		return err
	}
	change, err := o.prepare(previous, changeOptions{skipEffect: true})
	if err == nil {
		_, err = change.Commit()
	}
	return err
}

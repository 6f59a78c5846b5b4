package monitor

import (
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"softwired/internal/api"
	"softwired/internal/control/monitor/flood"
	"softwired/relay"
	"softwired/rules"
)

type floodState struct {
	watch   flood.Watch
	reports []relay.PolicedReport
	began   time.Time // of the round
	current atomic.Pointer[flood.Round]
}

// Floods returns those that are under way, the largest first. The caller must not change them.
func (m *Monitor) Floods() []api.Flood { return m.floods.current.Load().Floods }

// FloodParts returns what the other relays need in order to judge floods on the sum. The caller must not change them.
func (m *Monitor) FloodParts() flood.Parts { return m.floods.current.Load().Parts }

func (m *Monitor) watchFloods() {
	f := &m.floods
	f.reports = m.Workers.TakePoliced(f.reports[:0])
	f.watch.Add(f.reports)
	length := time.Since(f.began)
	if length < sampleEvery-CheckEvery/2 {
		return
	}
	f.began = time.Now()
	var round flood.Round
	began := f.began.UTC().Truncate(time.Second)
	var elsewhere flood.Parts
	if m.Fleet != nil {
		elsewhere = m.Fleet.FloodParts()
	}
	m.Snapshots.ReadTable(func(t *rules.Table) { round = f.watch.EndRound(length, began, t, elsewhere) })
	f.current.Store(&round)
	for i := range round.Started {
		started := &round.Started[i]
		m.Log.Warn("flooded", append(floodFields(started),
			zap.Uint64("dropped_bits_per_second", uint64(started.Dropped.BitsPerSecond)),
			zap.String("made_of", flood.MadeOf(started)))...)
	}
	for i := range round.Ended {
		m.Log.Info("the flood has ended", floodFields(&round.Ended[i])...)
	}
}

func floodFields(f *api.Flood) []zap.Field {
	return []zap.Field{
		zap.Stringer("subscriber", f.Subscriber), zap.Stringer("address", f.Address), zap.Int("psid", f.PSID),
		zap.String("direction", f.Direction), zap.Uint64("bits_per_second", f.BitsPerSecond),
	}
}

package rollout

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/relay"
	"softwired/rules"
)

// samples are the statuses of the last few seconds.
type samples []api.Status

func (all *samples) add(s api.Status) {
	const kept = 10
	if n := len(*all); n == 0 || (*all)[n-1].UptimeSeconds != s.UptimeSeconds {
		*all = append((*all)[max(n-kept+1, 0):], s)
	}
}

// median returns the usual value of something that two samples in a row give. A short burst does not move it.
func (all samples) median(of func(from, to *api.Status) float64) float64 {
	values := []float64{}
	for i := 1; i < len(all); i++ {
		values = append(values, of(&all[i-1], &all[i]))
	}
	if len(values) == 0 {
		return 0
	}
	slices.Sort(values)
	return values[len(values)/2]
}

// forwarded returns the packets of each domain so far.
func forwarded(s *api.Status) map[string]float64 {
	packets := map[string]float64{}
	for _, d := range s.Domains {
		packets[d.Name] = float64(d.Down.Packets + d.Up.Packets)
	}
	return packets
}

func secondsBetween(from, to *api.Status) float64 {
	return max(to.UptimeSeconds-from.UptimeSeconds, 1e-3)
}

// A trend is the packets a second that a domain forwarded before a rollout, and has since.
type trend struct {
	Usual float64 `json:"usual"`
	Now   float64 `json:"now"`
}

// A baseline is how a relay's traffic was up to some moment.
type baseline struct {
	before samples
	start  api.Status
	usual  map[string]float64 // of the busiest domains
}

func newBaseline(before samples, start api.Status) *baseline {
	const mostDomains = 100 // since each relay writes their trends to etcd
	b := &baseline{before: slices.Clone(before), start: start, usual: map[string]float64{}}
	counts := map[*api.Status]map[string]float64{}
	for i := range b.before {
		counts[&b.before[i]] = forwarded(&b.before[i])
	}
	for _, d := range start.Domains {
		b.usual[d.Name] = b.before.median(func(from, to *api.Status) float64 {
			return (counts[to][d.Name] - counts[from][d.Name]) / secondsBetween(from, to)
		})
	}
	busiestFirst := func(x, y string) int { return cmp.Compare(b.usual[y], b.usual[x]) }
	for i, name := range slices.SortedFunc(maps.Keys(b.usual), busiestFirst) {
		if i >= mostDomains || b.usual[name] <= 0 {
			delete(b.usual, name)
		}
	}
	return b
}

func (b *baseline) trends(now *api.Status) map[string]trend {
	from := forwarded(&b.start)
	to := forwarded(now)
	all := map[string]trend{}
	for name, usual := range b.usual {
		all[name] = trend{usual, max(to[name]-from[name], 0) / secondsBetween(&b.start, now)}
	}
	return all
}

// A watch judges a relay that has taken a config by what its subscribers get.
type watch struct {
	*baseline
	wasHealthy bool
	period     time.Duration

	replayed api.Replayed // the packets since the change, through the old config and the new
	excused  []string     // reasons that only a change of bindings can have caused
	metered  []string     // reasons that depend on a rate, which a replay never reaches, and that the change can cause
}

func newWatch(b *baseline, wasHealthy bool, period time.Duration) *watch {
	return &watch{baseline: b, wasHealthy: wasHealthy, period: period,
		replayed: api.Replayed{Dropped: map[string]int{}}}
}

// mind works out which drops a change can cause.
func (w *watch) mind(before, after *config.Config, hitsAnybody bool) {
	if !hitsAnybody {
		w.excused = []string{"no_binding", "no_rule", "not_served", "not_for_relay", "spoofed_source", "pool_source"}
	}
	rates := map[string]uint64{}
	for _, d := range before.Domains {
		rates[d.Name] = d.SubscriberRate
	}
	if slices.ContainsFunc(after.Domains, func(d rules.Domain) bool { return d.SubscriberRate != rates[d.Name] }) {
		w.metered = append(w.metered, "policed")
	}
	limits := func(f relay.PacketFilter) bool { return f.Action == relay.Police }
	if slices.ContainsFunc(after.Filters, limits) && !reflect.DeepEqual(before.Filters, after.Filters) {
		w.metered = append(w.metered, "filtered")
	}
}

// Drops count if they are at least so many, and this share of the traffic.
const leastDrops, leastShare = 5, 0.02

// look takes the latest replay, and the trends of the relays that have not changed. It reports whether the watch is
// over, or returns what is wrong.
func (w *watch) look(now *api.Status, latest *api.Replayed, others map[string]trend) (passed bool, err error) {
	if w.wasHealthy && !now.Healthy {
		return false, fmt.Errorf("it became unhealthy: %s", strings.Join(now.Problems, "; "))
	}
	w.replayed.Add(latest)
	maps.DeleteFunc(w.replayed.Dropped, func(reason string, _ int) bool { return slices.Contains(w.excused, reason) })
	isOver := secondsBetween(&w.start, now) >= w.period.Seconds()
	if wrong := cmp.Or(w.checkReplay(), w.checkRates(now), w.checkTraffic(now, others, isOver)); wrong != "" {
		return false, fmt.Errorf("%s; if that is meant, add --watch 0s", wrong)
	}
	return isOver, nil
}

func (w *watch) checkReplay() string {
	drops, why := w.replayed.Drops()
	if drops < leastDrops || float64(drops) < leastShare*float64(w.replayed.Packets) {
		return ""
	}
	return fmt.Sprintf("its drops jumped: it dropped %d%% of a sample of packets that the old config forwards (%s)",
		100*drops/w.replayed.Packets, why)
}

func (w *watch) checkRates(now *api.Status) string {
	for _, reason := range w.metered {
		share := func(from, to *api.Status) float64 {
			return float64(to.Dropped[reason]-from.Dropped[reason]) / float64(max(to.Received-from.Received, 1))
		}
		excess := share(&w.start, now) - 1.25*w.before.median(share)
		if excess >= leastShare && excess*float64(now.Received-w.start.Received) >= leastDrops {
			return fmt.Sprintf("its drops jumped by %.0f%% of its traffic, as %s", 100*excess, reason)
		}
	}
	return ""
}

// checkTraffic finds a domain that forwards under half of what it should. TCP backs off, so that can come with very
// few drops. Since traffic also ends by itself, it counts only if the change has dropped some of it, or if
// it has lasted and the other relays still have theirs.
func (w *watch) checkTraffic(now *api.Status, others map[string]trend, isOver bool) string {
	const leastPackets, lasting = 50, 10 // seconds
	seconds := secondsBetween(&w.start, now)
	drops, why := w.replayed.Drops()
	trends := w.trends(now)
	for _, domain := range slices.Sorted(maps.Keys(trends)) {
		own := trends[domain]
		theirs := others[domain]
		expected := own.Usual
		if theirs.Usual > 0 {
			expected *= min(theirs.Now/theirs.Usual, 1)
		}
		fell := fmt.Sprintf("domain %q forwards %.0f%% of what it should", domain, 100*own.Now/expected)
		switch {
		case own.Now >= expected/2:
		case drops > 0 && expected*seconds >= leastDrops:
			return fmt.Sprintf("%s, and packets that the old config forwards were dropped (%s)", fell, why)
		case theirs.Usual > 0 && expected*seconds >= leastPackets && (isOver || seconds >= lasting):
			return fell + ", going by the relays that have not changed"
		}
	}
	return ""
}

package mgmt

import (
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/common/expfmt"

	"softwired/internal/api"
)

// metrics are the text of one scrape, in Prometheus's format. Its library would make half a kilobyte of garbage for
// each series, of which there may be 100,000, and each collection of that stops the workers.
type metrics struct{ families map[string]*family }

type family struct {
	help, kind string
	series     []byte
}

var spareMetrics = sync.Pool{New: func() any { return &metrics{map[string]*family{}} }}

// processMetrics has those of Go's own metrics that say what its collector costs. None of them stops the workers.
var processMetrics = sync.OnceValue(func() prometheus.Gatherer {
	wanted := regexp.MustCompile(`^/gc/(cycles/total|heap/allocs:bytes|heap/live)|^/sched/pauses/total/`)
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{Namespace: "softwired"}),
		collectors.NewGoCollector(collectors.WithGoCollectorMemStatsMetricsDisabled(),
			collectors.WithGoCollectorRuntimeMetrics(collectors.GoRuntimeMetricsRule{Matcher: wanted})))
	return registry
})

const maxScrapes = 4

func serveMetrics(r *request) (*string, error) {
	select {
	case r.scraping <- struct{}{}:
		defer func() { <-r.scraping }()
	default:
		return nil, api.Errorf(api.Unavailable, "%d scrapes are under way, which is the most; try again", maxScrapes)
	}
	m := spareMetrics.Get().(*metrics)
	defer spareMetrics.Put(m)
	m.restate(new(r.relay.Monitor.Figures()), r.relay.Overrides.Count(api.Block))
	r.w.Header().Set("Content-Type", string(expfmt.NewFormat(expfmt.TypeTextPlain)))
	m.flush(r.w)
	families, _ := processMetrics().Gather() // it has all that could be read
	for _, f := range families {
		_, _ = expfmt.MetricFamilyToText(r.w, f) // it fails only if the client has gone
	}
	return nil, nil
}

// flush writes the metrics, and empties them.
func (m *metrics) flush(to io.Writer) {
	for _, name := range slices.Sorted(maps.Keys(m.families)) {
		if f := m.families[name]; len(f.series) > 0 {
			fmt.Fprintf(to, "# HELP softwired_%s %s\n# TYPE softwired_%[1]s %[3]s\n", name, f.help, f.kind)
			_, _ = to.Write(f.series) // it fails only if the client has gone
			f.series = f.series[:0]
		}
	}
}

func (m *metrics) family(name, help, kind string) *family {
	f := m.families[name]
	if f == nil {
		f = &family{help: help, kind: kind}
		m.families[name] = f
	}
	return f
}

func (m *metrics) counter(name, help string, n uint64, labels ...string) {
	m.add(name, help, "counter", float64(n), labels...)
}

func (m *metrics) gauge(name, help string, value float64, labels ...string) {
	m.add(name, help, "gauge", value, labels...)
}

// add takes the labels as names and values in turn.
func (m *metrics) add(name, help, kind string, value float64, labels ...string) {
	m.family(name, help, kind).add(name, value, labels...)
}

func (m *metrics) histogram(name, help string, h *api.PortHistogram) {
	f := m.family(name, help, "histogram")
	for i, bound := range api.PortShares {
		f.add(name+"_bucket", float64(h.UpTo[i]), "domain", h.Domain, "le", strconv.FormatFloat(bound, 'g', -1, 64))
	}
	f.add(name+"_bucket", float64(h.Count), "domain", h.Domain, "le", "+Inf")
	f.add(name+"_sum", h.Sum, "domain", h.Domain)
	f.add(name+"_count", float64(h.Count), "domain", h.Domain)
}

var labelEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

// add writes the labels in the order of their names.
func (f *family) add(name string, value float64, labels ...string) {
	pairs := make([][2]string, 0, 4)
	for i := 0; i < len(labels); i += 2 {
		pairs = append(pairs, [2]string(labels[i:]))
	}
	slices.SortFunc(pairs, func(a, b [2]string) int { return strings.Compare(a[0], b[0]) })
	line := append(append(f.series, "softwired_"...), name...)
	separator := byte('{')
	for _, pair := range pairs {
		line = append(append(append(line, separator), pair[0]...), `="`...)
		line = append(append(line, labelEscapes.Replace(strings.ToValidUTF8(pair[1], "?"))...), '"')
		separator = ','
	}
	if len(pairs) > 0 {
		line = append(line, '}')
	}
	f.series = append(strconv.AppendFloat(append(line, ' '), value, 'g', -1, 64), '\n')
}

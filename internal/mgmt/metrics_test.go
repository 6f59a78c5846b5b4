package mgmt

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"softwired/internal/api"
	"softwired/internal/testkit/manual"
)

func TestTheManualListsTheMetrics(t *testing.T) {
	one := map[string]uint64{"one": 1}
	status := api.Status{
		Dropped:   one,
		Workers:   []api.Worker{{}},
		Domains:   []api.Domain{{Dropped: one}},
		Rules:     []api.Rule{{}},
		Filters:   []api.Filter{{}},
		Pools:     []api.Pool{{}},
		Floods:    api.Floods{Counts: []api.FloodCount{{}}},
		PortUsage: api.PortUsage{Domains: []api.PortHistogram{{}}},
		Ports:     []api.Port{{Gateways: []api.Gateway{{}}, Members: []api.Member{{}}, DriverStats: one}},
	}
	const awkward = "a \"b\" \\ \n"
	status.Filters[0].Name = awkward
	var text strings.Builder
	m := &metrics{map[string]*family{}}
	m.restate(&status, 0)
	m.flush(&text)
	parser := expfmt.NewTextParser(model.LegacyValidation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(text.String()))
	if err != nil {
		t.Fatal(err)
	}
	if got := families["softwired_filter_matched_bytes_total"].GetMetric()[0].GetLabel()[0].GetValue(); got != awkward {
		t.Errorf("%q came back as %q", awkward, got)
	}
	table := "\n| `softwired_…` | labels | meaning |\n| --- | --- | --- |\n"
	for _, name := range slices.Sorted(maps.Keys(families)) {
		family := families[name]
		var labels []string
		for _, label := range family.GetMetric()[0].GetLabel() {
			labels = append(labels, label.GetName())
		}
		table += fmt.Sprintf("| `%s` | %s | %s |\n",
			strings.TrimPrefix(family.GetName(), "softwired_"), strings.Join(labels, ", "), family.GetHelp())
	}
	manual.Check(t, "../../docs/metrics.md", table)
}

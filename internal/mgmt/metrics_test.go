package mgmt

import (
	"fmt"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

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
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(func() api.Status { return status }))
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	table := "\n| `softwired_…` | labels | meaning |\n| --- | --- | --- |\n"
	for _, family := range families {
		var labels []string
		for _, label := range family.GetMetric()[0].GetLabel() {
			labels = append(labels, label.GetName())
		}
		table += fmt.Sprintf("| `%s` | %s | %s |\n",
			strings.TrimPrefix(family.GetName(), "softwired_"), strings.Join(labels, ", "), family.GetHelp())
	}
	manual.Check(t, "../../docs/metrics.md", table)
}

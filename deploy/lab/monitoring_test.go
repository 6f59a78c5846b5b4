//go:build linux

package main

import (
	"encoding/json"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"
)

// shippedQueries returns the dashboard's and the alerts' queries, less any final comparison,
// which a healthy relay would not pass.
func shippedQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	text, _ := os.ReadFile("../grafana/dashboard.json")
	if err := json.Unmarshal(text, &dashboard); err != nil {
		t.Fatal(err)
	}
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries,
				strings.NewReplacer("$instance", ".*", "$__rate_interval", "1m").Replace(target.Expr))
		}
	}
	text, _ = os.ReadFile("../prometheus/alerts.yml")
	for _, match := range regexp.MustCompile(`expr: ([^>].*)`).FindAllStringSubmatch(string(text), -1) {
		queries = append(queries, match[1])
	}
	if len(queries) < 20 {
		t.Fatalf("only %d queries", len(queries))
	}
	for i := range queries {
		queries[i] = regexp.MustCompile(` (>|==) [\d.]+$`).ReplaceAllString(queries[i], "")
	}
	return append(queries, "softwired_build_info")
}

// oneOfEach gives a relay the things that only some have, and that have metrics of their own.
const oneOfEach = `
[[domain]]
name = "bound"
mode = "lw4o6"
br_address = "2001:db8:fffe::1"
ipv4_pools = ["100.64.0.0/24"]

[port_usage]
period = "1s"

[[filter]]
name = "mail"
protocol = "tcp"
destination_ports = [25]
action = "drop"

[[link]]
name = "spare"
carries = ["internet"]
devices = ["net_tap_a,iface=a", "net_tap_b,iface=b"]
bond = "active-backup"
ipv4 = "198.51.100.201/31"
ipv4_gateway = "198.51.100.200"
`

func TestPrometheusScrapesAndEveryQueryHasData(t *testing.T) {
	t.Parallel()
	r, h := taygaLab(t, relayConfig{management: `metrics = "127.0.0.1:9464"`, domains: oneOfEach})
	alerts := repo + "/deploy/prometheus/alerts.yml"
	config := r.write("prometheus.yml", "rule_files: [%s]\nscrape_configs:\n"+
		"  - {job_name: softwired, scrape_interval: 1s, static_configs: [{targets: ['127.0.0.1:9464']}]}\n", alerts)
	prometheus := r.start("prometheus", "--config.file", config, "--storage.tsdb.path", r.path("tsdb"),
		"--web.listen-address", "127.0.0.1:9090")
	h.host.transfers(t, server4) // with drops, to find the path MTU

	r.sh("curl -fsS --noproxy '*' http://127.0.0.1:9464/metrics >metrics; promtool check metrics <metrics; "+
		"promtool check rules %s", alerts)
	if code, _ := r.fetch("POST", "http://127.0.0.1:9464/v1/reload", nil); code != 404 {
		t.Errorf("the TCP listener answers a reload with %d", code)
	}
	r.await("Prometheus", func() bool { return strings.Contains(prometheus.output(), "Server is ready") })
	for _, query := range shippedQueries(t) {
		r.await("data for "+query, func() bool {
			_, answer := r.fetch("GET", "http://127.0.0.1:9090/api/v1/query?query="+url.QueryEscape(query), nil)
			return strings.Contains(answer, `"value":[`)
		})
	}
}

// In fallingTraffic, one domain falls away after 40 minutes, one moves to another relay, and one was always quiet.
const fallingTraffic = `rule_files: [%s]
tests:
  - interval: 1m
    input_series:
      - {series: '%[2]s{domain="fallen",direction="up"}', values: 0+6000x40 240000+60x20}
      - {series: '%[2]s{domain="moved",direction="up",instance="a"}', values: 0+6000x40 240000x20}
      - {series: '%[2]s{domain="moved",direction="up",instance="b"}', values: 0x40 6000+6000x20}
      - {series: '%[2]s{domain="quiet",direction="up"}', values: 0+60x40 2400x20}
    promql_expr_test:
      - {expr: 'count by (domain) (ALERTS)', eval_time: 40m, exp_samples: []}
      - expr: count by (domain) (ALERTS{alertstate="firing"})
        eval_time: 46m
        exp_samples: [{labels: '{domain="fallen"}', value: 1}]
`

func TestOnlyADomainWhoseTrafficFallsAwayHasAnAlert(t *testing.T) {
	t.Parallel()
	n := testLab(t).node("prometheus")
	n.sh("promtool test rules %s", n.write("falling.yml", fallingTraffic,
		repo+"/deploy/prometheus/alerts.yml", "softwired_domain_forwarded_frames_total"))
}

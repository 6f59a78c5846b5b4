package service_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/control"
	"softwired/internal/mgmt"
	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/service"
	"softwired/internal/sys/clock"
	"softwired/internal/sys/logging"
	"softwired/internal/testkit/running"
	"softwired/rules"
)

// start returns a service of the lw4o6 example, and the table that it last published.
func start(t testing.TB) (*service.Service, *atomic.Pointer[rules.Table]) {
	return startIn(t, nil)
}

func startIn(t testing.TB, etcd *etcd.Conn) (*service.Service, *atomic.Pointer[rules.Table]) {
	c, err := config.Load("../../../../deploy/examples/lw4o6.toml")
	if err != nil {
		t.Fatal(err)
	}
	c.Domains[0].DHCP.Leases = 4
	c.Domains[0].DHCP.PrefixLength = 56
	dir := t.TempDir()
	var live atomic.Pointer[rules.Table]
	log, _ := logging.New(io.Discard, "json", "info")
	s, err := service.Open(service.Options{
		StateDir: dir, History: c.History, Etcd: etcd, Log: log,
		Clock: clock.NewWatch(clock.System, clock.Timeline{}, func(clock.Timeline) {}),
		Publish: func(table *rules.Table) *rules.Table {
			live.Store(table)
			return table
		},
	})
	var adoption *service.Adoption
	if err == nil {
		adoption, err = s.Prepare(c.Table)
	}
	if err == nil {
		err = adoption.Commit(func(table *rules.Table) error {
			live.Store(table)
			return nil
		})
	}
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() { s.Run(ctx) })
	t.Cleanup(func() {
		cancel()
		serving.Wait()
		s.Close()
	})
	return s, &live
}

func TestOfManyWhoWantOnePortOneGetsIt(t *testing.T) {
	s, live := start(t)
	var clients sync.WaitGroup
	var won atomic.Int32
	for client := range byte(16) {
		clients.Go(func() {
			for ip := range byte(40) {
				b := rules.Binding{
					IPv4: [4]byte{100, 64, 0, ip}, IPv6: [16]byte{0x3f, 0xff, 15: client}, PSIDLength: client % 4,
				}
				if _, err := s.Add(t.Context(), bindings.Record{
					Binding: b, Domain: "residential", Source: bindings.FromAPI,
				}); err == nil {
					won.Add(1)
				}
				_ = s.List(netip.MustParsePrefix("100.64.0.0/24"), func(*bindings.Record) error { return nil })
			}
		})
	}
	clients.Wait()
	if won.Load() != 40 || live.Load().BindingCount(0) != 43 {
		t.Errorf("%d won, and there are %d bindings", won.Load(), live.Load().BindingCount(0))
	}
}

func TestListGoesThroughPages(t *testing.T) {
	s, _ := start(t)
	list := make([]rules.Binding, 5000)
	for i := range list {
		list[i] = rules.Binding{
			IPv4:       [4]byte{100, 64, byte(i / 3 >> 8), byte(i / 3)},
			IPv6:       [16]byte{0x3f, 0xff, 15: 1},
			PSID:       uint16(i % 3),
			PSIDLength: 2,
		}
	}
	m, _ := bindings.ReadCSV(append(list, list[7]), strings.NewReader(""), "residential")
	outcome, err := s.Import(t.Context(), m, api.ImportOptions{}, nil)
	added := outcome.Added
	sources := map[bindings.Source]int{}
	_ = s.List(netip.MustParsePrefix("0.0.0.0/0"), func(r *bindings.Record) error {
		sources[r.Source]++
		return nil
	})
	if err != nil || added != 5000 || fmt.Sprint(sources) != "map[config:3 import:5000]" {
		t.Errorf("%v, %d, %v", err, added, sources)
	}
}

func TestABackupLeavesTheConfigsBindingsToTheConfig(t *testing.T) {
	s, live := start(t)
	const backup = "ipv4,psid,psid_length,ipv6,br_address,domain,source,expires,client\n" +
		"100.64.0.1,0,0,2001:db8::1,,residential,config,,\n" +
		"100.64.0.2,0,0,2001:db8::2,,gone,config,,\n" +
		"100.64.0.3,0,0,2001:db8::3,,residential,api,,\n"
	m := must(bindings.ReadCSV(nil, strings.NewReader(backup), ""))
	outcome, err := s.Import(t.Context(), m, api.ImportOptions{}, nil)
	if err != nil || !reflect.DeepEqual(outcome, api.Imported{Added: 1, FromConfig: 2}) ||
		live.Load().BindingCount(0) != 4 {
		t.Errorf("%+v, %v", outcome, err)
	}
}

// FuzzRequests wants JSON for every answer, no change from a refusal, and the store in step with the table.
func FuzzRequests(f *testing.F) {
	operations := [][2]string{
		{"POST", "/v1/bindings"},
		{"DELETE", "/v1/bindings"},
		{"POST", "/v1/bindings/import"},
		{"GET", "/v1/bindings"},
		{"GET", "/v1/lookup"},
	}
	f.Add(uint8(0), "", `{"domain": "residential", "ipv4": "192.0.2.18", "psid": 3, "psid_length": 6, `+
		`"ipv6": "2001:db8::1", "br_address": "2001:db8::2"}`)
	f.Add(uint8(1), "domain=residential&ipv4=192.0.2.18&psid=3&psid_length=6", "")
	f.Add(uint8(2), "domain=residential", "ipv4,ipv6\n192.0.2.1,2001:db8::1\n192.0.2.2,2001:db8::2\n")
	f.Add(uint8(3), "ipv4=192.0.2.0/24&ipv6=2001:db8::/32&source=api", "")
	f.Add(uint8(4), "query=192.0.2.18:2000", "")
	r := running.StartIdle(f, strings.Replace(running.Config, `"lw"`, `"residential"`, 1), control.Options{})
	server := mgmt.NewServer(r.Relay, nil)
	f.Fuzz(func(t *testing.T, which uint8, query, body string) {
		operation := operations[int(which)%len(operations)]
		before := r.State()
		answer := httptest.NewRecorder()
		request := &http.Request{
			Method: operation[0],
			URL:    &url.URL{Path: operation[1], RawQuery: query},
			Body:   io.NopCloser(strings.NewReader(body)),
		}
		server.Handler.ServeHTTP(answer, request)
		if !json.Valid(answer.Body.Bytes()) || answer.Code >= 500 || answer.Code != 200 && r.State() != before {
			t.Fatalf("%d %s", answer.Code, answer.Body)
		}
		unstored := 0
		_ = r.Bindings.List(netip.MustParsePrefix("0.0.0.0/0"), func(r *bindings.Record) error {
			if r.Source == bindings.FromConfig {
				unstored++
			}
			return nil
		})
		if unstored > 0 {
			t.Fatalf("%d bindings are not from the store", unstored)
		}
	})
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestASlowListIsOfOneMoment(t *testing.T) {
	s, _ := start(t)
	var rows [2]string
	for i := range 3000 {
		rows[0] += fmt.Sprintf("100.64.%d.%d,3fff::%x\n", i>>8, i&255, i)
		rows[1] += fmt.Sprintf("100.%d.%d.%d,3fff:1::%x\n", 64+i%2, i>>8, i&255, i)
	}
	list := func(meanwhile func()) (all []bindings.Record) {
		_ = s.List(netip.MustParsePrefix("0.0.0.0/0"), func(r *bindings.Record) error {
			all = append(all, *r)
			if len(all) == 1 {
				meanwhile()
			}
			return nil
		})
		return all
	}
	must(replace(t, s, "ipv4,ipv6\n"+rows[0], false))
	want := list(func() {})
	got := list(func() { must(replace(t, s, "ipv4,ipv6\n"+rows[1], false)) })
	if !slices.Equal(got, want) || slices.Equal(list(func() {}), want) {
		t.Errorf("it listed %d of %d, or others", len(got), len(want))
	}
}

func TestACustomerOutlastsAMove(t *testing.T) {
	s, _ := start(t)
	must(replace(t, s, "ipv4,ipv6,customer\n100.64.0.1,3fff::1,Ada\n", false))
	must(replace(t, s, "ipv4,ipv6\n100.64.0.2,3fff::1\n", false))
	var got []string
	_ = s.List(netip.MustParsePrefix("100.64.0.0/24"), func(r *bindings.Record) error {
		got = append(got, r.Customer)
		return nil
	})
	if fmt.Sprint(got) != "[Ada]" {
		t.Error(got)
	}
}

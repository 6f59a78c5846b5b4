package relay_test

import (
	"reflect"
	"testing"

	"softwired/relay"
)

func TestCountersAddUpByNameWhenAnEngineIsATableAhead(t *testing.T) {
	domain := func(name string, n uint64) relay.DomainCounters {
		return relay.DomainCounters{Name: name, Down: relay.Traffic{Packets: n}, Dropped: []uint64{n}}
	}
	behind := relay.Counters{Domains: []relay.DomainCounters{domain("a", 1), domain("b", 2)}}
	ahead := relay.Counters{Domains: []relay.DomainCounters{domain("new", 10), domain("a", 20), domain("b", 30)}}
	var sum relay.Counters
	sum.Add(&behind)
	sum.Add(&ahead)
	if want := []relay.DomainCounters{domain("a", 21), domain("b", 32), domain("new", 10)}; !reflect.DeepEqual(
		sum.Domains, want) {
		t.Errorf("got %+v", sum.Domains)
	}
	if behind.Domains[0].Dropped[0] != 1 {
		t.Error("an engine's own counters changed")
	}
}

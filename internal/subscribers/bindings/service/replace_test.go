package service_test

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"softwired/internal/api"
	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/cluster"
	"softwired/internal/subscribers/bindings/service"
	"softwired/internal/subscribers/bindings/store"
	"softwired/internal/testkit/member"
	"softwired/internal/testkit/running"
	"softwired/rules"
)

// table returns a file in which each of some addresses has one holder, or two.
func table(from, to, holder int, isShared bool) string {
	text := "ipv4,psid,psid_length,ipv6\n"
	for i := from; i < to; i++ {
		if isShared {
			text += fmt.Sprintf("100.64.%d.%d,0,1,3fff:%x::%x\n100.64.%[1]d.%[2]d,1,1,3fff:%[3]x::1:%[4]x\n",
				i>>8, i&255, holder, i+1)
		} else {
			text += fmt.Sprintf("100.64.%d.%d,0,0,3fff:%x::%x\n", i>>8, i&255, holder, i+1)
		}
	}
	return text
}

func replace(t *testing.T, s *service.Service, text string, dryRun bool) (api.Imported, error) {
	m := must(bindings.ReadCSV(nil, strings.NewReader(text), "residential"))
	how := api.ImportOptions{How: api.How{DryRun: dryRun}, Replace: true, Domain: "residential"}
	return s.Import(t.Context(), m, how, func(*bindings.Churn) (api.Objections, error) { return nil, nil })
}

// imported returns the bindings that were imported, in the form of table.
func imported(s *service.Service) string {
	text := table(0, 0, 0, false)
	must(0, s.List(netip.MustParsePrefix("100.64.0.0/16"), func(r *bindings.Record) error {
		if r.Source == bindings.FromImport {
			row := r.Row()
			text += fmt.Sprintf("%s,%d,%d,%s\n", row.IPv4, row.PSID, row.PSIDLength, row.IPv6)
		}
		return nil
	}))
	return text
}

func TestAReplacementChangesOnlyWhatDiffers(t *testing.T) {
	for name, connect := range map[string]func(*testing.T) *etcd.Conn{
		"alone":        func(*testing.T) *etcd.Conn { return nil },
		"in a cluster": func(t *testing.T) *etcd.Conn { return member.Connect(t, member.Start(t)) },
	} {
		t.Run(name, func(t *testing.T) {
			s, live := startIn(t, connect(t))
			running.Await(t, "etcd", func() bool { return s.Replica.Status().Outage == "" })
			leased := rules.Binding{IPv4: [4]byte{100, 64, 9, 0}, IPv6: [16]byte{0x3f, 0xff, 15: 9}}
			must(0, s.Lease(t.Context(),
				bindings.Record{Binding: leased, Domain: "residential", Source: bindings.FromDHCP, Expires: 1 << 33}))
			for _, step := range []struct {
				text           string
				added, removed int
			}{
				{table(0, 500, 1, false), 500, 0},
				{table(10, 505, 1, false), 5, 10},
				{table(10, 505, 1, false), 0, 0},
				{table(300, 600, 2, true), 600, 495},
				{table(300, 600, 3, true), 600, 600},
				{table(0, 0, 0, false), 0, 600},
			} {
				before := imported(s)
				rows := strings.Count(step.text, "\n") - 1
				want := api.Imported{Added: step.added, Removed: step.removed, Already: rows - step.added}
				if got := must(replace(t, s, step.text, true)); !reflect.DeepEqual(got, want) || imported(s) != before {
					t.Fatalf("the dry run gave %+v, want %+v", got, want)
				}
				_, errLease := replace(t, s, step.text+"100.64.9.0,1,1,3fff::8\n", false)
				_, errEmpty := replace(t, s, "", false)
				if api.KindOf(errLease) != api.Conflict || errEmpty == nil || imported(s) != before {
					t.Fatalf("a leased port gave %v, and an empty file %v", errLease, errEmpty)
				}
				got := must(replace(t, s, step.text, false))
				const others = 3 + 1 // the config's, and the lease
				inUse := live.Load().BindingCount(0) - others
				if !reflect.DeepEqual(got, want) || imported(s) != step.text || inUse != rows {
					t.Fatalf("got %+v with %d in use, want %+v", got, inUse, want)
				}
			}
		})
	}
}

func TestAReplacementWhoseRelayDiesHoldsWholeAndALaterChangeWins(t *testing.T) {
	endpoint := member.Start(t)
	s, live := startIn(t, member.Connect(t, endpoint))
	running.Await(t, "etcd", func() bool { return s.Replica.Status().Outage == "" })
	// Each holder gets the address of the next, so no part of the change could be made by itself.
	before := table(0, 200, 1, false)
	old := must(bindings.ReadCSV(nil, strings.NewReader(before), "residential"))
	must(replace(t, s, before, false))
	var removals, additions []bindings.Change
	for i := range old.List {
		moved := old.Record(i)
		moved.IPv4 = old.List[(i+1)%len(old.List)].IPv4
		removals = append(removals, bindings.Change{Record: old.Record(i), Removal: "gone"})
		additions = append(additions, bindings.Change{Record: moved})
	}

	dying := cluster.New(member.Connect(t, endpoint), "dying")
	now, _ := dying.Check(t.Context(), store.Mark{})
	mark := store.Mark{Cluster: now.Name, Revision: now.Revision}
	lock := must(dying.Lock(t.Context(), mark))
	must(dying.WriteIntent(t.Context(), mark, lock, slices.Concat(removals, additions)))
	running.Await(t, "the change", func() bool {
		if n := live.Load().BindingCount(0); n != 3+200 {
			t.Fatal("for a moment there were", n)
		}
		return imported(s) != before
	})
	after := imported(s)
	late, _ := startIn(t, member.Connect(t, endpoint))
	running.Await(t, "a relay that starts meanwhile", func() bool { return imported(late) == after })

	lock.Release()
	must(s.Remove(t.Context(), "residential", additions[198].Binding))
	running.Await(t, "the intent to go", func() bool { return !dying.HasAbandonedIntent(t.Context()) })
	latest, _ := startIn(t, member.Connect(t, endpoint))
	want := strings.Replace(after, "100.64.0.199,0,0,3fff:1::c7\n", "", 1)
	for _, each := range []*service.Service{s, late, latest} {
		running.Await(t, "the removal to hold", func() bool { return imported(each) == want && want != after })
	}
}

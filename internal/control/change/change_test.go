package change_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/testkit/running"
)

func block(period time.Duration) api.OverrideRequest {
	return api.OverrideRequest{Action: api.Block, Subscribers: []string{"192.0.2.18:1232"}, Period: period}
}

func withVLAN(text string, vlan int) string {
	return strings.Replace(text, "[port.access]", fmt.Sprintf("[port.access]\nvlan = %d", vlan), 1)
}

// Each case asks for a new VLAN too, which must not reach a device.
func TestADryRunFailsWhereAReloadDoesAndNeitherChangesAnything(t *testing.T) {
	for want, text := range map[string]string{
		"unknown key":             running.Config + "nonsense = 1",
		"a reload cannot change":  "[dpdk]\nlcores = [7]\n" + running.Config,
		"ipv6_gateway is missing": strings.Replace(running.Config, `gateway_mac = "02:00:00:00:06:02"`, "", 1),

		"relay_address: listen": running.Config +
			"[domain.dhcp]\nserver = \"127.0.0.1\"\nrelay_address = \"192.0.2.11\"",
	} {
		t.Run(want, func(t *testing.T) {
			r := running.Start(t)
			r.Add(t, running.Binding(1, 1))
			before := r.State()
			r.Write(t, withVLAN(text, 20))
			_, errTry := r.Changes.Reload(api.How{DryRun: true}, 0)
			_, err := r.Changes.Reload(api.How{}, 0)
			if api.KindOf(err) != api.ConfigRefused || !strings.Contains(err.Error(), want) ||
				fmt.Sprint(errTry) != err.Error() {
				t.Fatalf("the dry run gave %v\nand the reload %v", errTry, err)
			}
			if r.State() != before || len(r.Devices.Filters()) != 1 || r.Changes.Reloads().Failed != 1 {
				t.Errorf("generation %d, filters %v, %+v", r.State().Generation, r.Devices.Filters(),
					r.Changes.Reloads())
			}
			r.Write(t, running.Config)
			if _, err := r.Changes.Reload(api.How{}, 0); err != nil {
				t.Error("the next reload:", err)
			}
		})
	}
}

func TestAVLANThatADeviceRefusesIsTakenBack(t *testing.T) {
	r := running.Start(t)
	r.Write(t, withVLAN(running.Config, running.BadVLAN))
	if tried, err := r.Changes.Reload(api.How{DryRun: true}, 0); err != nil || len(tried.Untried) != 1 ||
		!strings.Contains(tried.Untried[0], "vlan 666") {
		t.Errorf("the dry run gave %+v, %v", tried, err)
	}
	_, err := r.Changes.Reload(api.How{Force: true}, 0)
	want := [][2]int{{0, 0}, {0, running.BadVLAN}, {0, 0}}
	if err == nil || r.State().Generation != 1 || !slices.Equal(r.Devices.Filters(), want) {
		t.Errorf("%v, generation %d, filters %v", err, r.State().Generation, r.Devices.Filters())
	}
}

func TestAPreparedChangeKeepsWhatHappensMeanwhile(t *testing.T) {
	r := running.Start(t)
	r.Add(t, running.Binding(0, 1))
	change, err := r.Changes.Prepare(r.Load(t, running.Config+"tcp_mss = 1200"))
	if err != nil || !slices.Equal(change.Effect.Changes, []string{`domain "lw": changed tcp_mss`}) {
		t.Fatal(err, change)
	}
	r.Remove(t, running.Binding(0, 1))
	r.Add(t, running.Binding(2, 2))
	if _, err := r.ChangeOverrides(block(0)); err != nil {
		t.Error(err)
	}
	want := r.Bound()
	if _, err := change.Commit(); err != nil {
		t.Fatal(err)
	}
	got := r.Bound()
	if !slices.Equal(got, want) || len(r.Overrides.Active(api.Block)) != 1 ||
		r.State().Config.Domains[1].TCPMSS != 1200 {
		t.Errorf("got %v and %v, want %v", got, r.Overrides.Active(api.Block), want)
	}
}

func TestABindingMadeMeanwhileCanStopACommit(t *testing.T) {
	for want, text := range map[string]string{
		"clashes":                  strings.Replace(running.Config, `"lw"`, `"renamed"`, 1),
		"1 subscribers would lose": strings.Replace(running.Config, "100.64.0.0/16", "100.65.0.0/16", 1),
	} {
		r := running.Start(t)
		change, err := r.Changes.Prepare(r.Load(t, text))
		if err != nil {
			t.Fatal(err)
		}
		r.Add(t, running.Binding(1, 1))
		if _, err := change.Commit(); !strings.Contains(fmt.Sprint(err), want) || len(r.Bound()) != 1 {
			t.Errorf("%v, and the relay has %v", err, r.Bound())
		}
	}
}

func TestARelayThatHasStoppedTakesNoConfig(t *testing.T) {
	r := running.Start(t)
	r.Changes.Stop()
	if _, err := r.Changes.Reload(api.How{}, 0); !strings.Contains(fmt.Sprint(err), "stopping") {
		t.Error(err)
	}
}

package config

import (
	"encoding"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"softwired/internal/config/model"
)

func tableType(t reflect.Type) (reflect.Type, bool) {
	if t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
		t = t.Elem()
	}
	return t, t.Kind() == reflect.Struct && !t.Implements(reflect.TypeFor[encoding.TextMarshaler]())
}

// everyKey returns the names of all keys and tables within a table of the model.
func everyKey(table reflect.Type) (keys []string) {
	for field := range table.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		keys = append(keys, name)
		if inner, isTable := tableType(field.Type); isTable {
			keys = append(keys, everyKey(inner)...)
		}
	}
	return keys
}

// noteGiven notes, for each field within a table, whether it has a value.
func noteGiven(table reflect.Value, given map[string]bool) {
	for field, value := range table.Fields() {
		name := table.Type().Name() + "." + field.Name
		given[name] = given[name] || !value.IsZero()
		if _, isTable := tableType(field.Type); !isTable || value.IsZero() {
			continue
		}
		if value.Kind() != reflect.Slice {
			noteGiven(reflect.Indirect(value), given)
			continue
		}
		for i := range value.Len() {
			noteGiven(value.Index(i), given)
		}
	}
}

func everyKeyFiles(t *testing.T) (texts []string) {
	for _, name := range []string{"every-key.toml", "every-ce-key.toml"} {
		text, err := os.ReadFile(filepath.Join("testdata", name))
		if err != nil {
			t.Fatal(err)
		}
		texts = append(texts, string(text))
	}
	texts = append(texts, "[cluster]\netcd = ['192.0.2.10:2379']\nname = 'ams-1'\nshared_config = true\n"+
		"dhcp_relay_address = '192.0.2.11'")
	const prefix = `prefix = "2001:db8:12:3400::/56"`
	return append(texts, edit(t, texts[1], prefix, `dhcpv6 = "eth0"`), edit(t, texts[1], prefix, `dhcpv4 = "eth0"`))
}

func parseTestdata(t *testing.T, text string) *Config {
	t.Helper()
	c, err := Parse("testdata/relay.toml", text)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestEveryKeyOfTheModelIsDecoded(t *testing.T) {
	given := map[string]bool{}
	for _, text := range everyKeyFiles(t) {
		noteGiven(reflect.ValueOf(*parseTestdata(t, text).Model), given)
	}
	for name, has := range given {
		if !has {
			t.Errorf("%s has no value; decode it, and give it one in testdata", name)
		}
	}
}

func TestAModelSurvivesTOMLAndJSON(t *testing.T) {
	for _, text := range everyKeyFiles(t) {
		want := parseTestdata(t, text).Model
		if got := parseTestdata(t, want.TOML()).Model; !reflect.DeepEqual(got, want) {
			t.Errorf("it came back from TOML as\n%s", got.TOML())
		}
		var got model.Config
		data, _ := json.Marshal(want)
		if err := json.Unmarshal(data, &got); err != nil || !reflect.DeepEqual(&got, want) {
			t.Errorf("it came back from %s as\n%s\n%v", data, got.TOML(), err)
		}
	}
}

// Each line of the file has a value that is not the default, so to lose any must be seen, and must do something.
func TestEveryKeyIsCompiledAndCompared(t *testing.T) {
	text := everyKeyFiles(t)[0]
	whole := parseTestdata(t, text)
	lines := slices.Collect(strings.Lines(text))
	for i, line := range lines {
		if !strings.Contains(line, " = ") {
			continue
		}
		less, err := Parse(whole.Path, strings.Join(slices.Delete(slices.Clone(lines), i, i+1), ""))
		if err != nil {
			continue // the key is required
		}
		if len(whole.Changes(less)) == 0 && whole.NeedsRestart(less) == nil {
			t.Errorf("a reload does not see the loss of line %d, %s", i+1, line)
		}
		less.Model = whole.Model
		less.Table = whole.Table
		if reflect.DeepEqual(less, whole) {
			t.Errorf("line %d has no effect, %s", i+1, line)
		}
	}
}

func TestSpellingIsNoChange(t *testing.T) {
	const filter = "[[filter]]\nname = \"f\"\naction = \"drop\"\nprotocol = \"tcp\"\nsource = \"10.0.0.1\"\n"
	const dhcp = "ipv4_pools = [\"203.0.113.0/24\"]\n[domain.dhcp]\n"
	text := filter + good + edit(t, bound, "[[domain.binding]]", dhcp+"[[domain.binding]]")
	before := mustParse(t, text)
	for old, replacement := range map[string]string{
		`"tcp"`:               "6\nside = \"both\"",
		`"10.0.0.1"`:          `["10.0.0.1/32"]`,
		`device = "net_tap0"`: "devices = [\"net_tap0\"]\nmtu = 1500\nproxy_arp = false",
		"[port.internet]": "[management]\nhistory = \"180d\"\nroute_table = 464\n[limits]\nanswers = 5000\n" +
			"[port.internet]",
		"[port.access]":  "[[link]]\nname = \"access\"\ncarries = \"access\"",
		`mode = "map-t"`: "mode = \"MAP-T\"\nhairpin = true\nignore_df = false",
		"ea_length = 12": "ea_length = 12\npsid_offset = 6",
		"[domain.dhcp]":  "psid_offset = 0\n[domain.dhcp]\nlease_time = 3600\nleases_per_subscriber = 4",
	} {
		after := mustParse(t, edit(t, text, old, replacement))
		changes := before.Changes(after)
		err := before.NeedsRestart(after)
		if len(changes) > 0 || err != nil {
			t.Errorf("%q: %v, %v", replacement, changes, err)
		}
	}
}

func TestAModelThatWasNeverTOMLIsValidated(t *testing.T) {
	for want, spoil := range map[string]func(*model.Config){
		`domain "home": br_address is not a key of mode map-t`: func(m *model.Config) {
			m.Domains[0].BRAddress = m.Domains[1].BRAddress
		},
		`domain "home", rule 2: suffix is not a key`: func(m *model.Config) { m.Domains[0].Rules[1].Suffix = new(1) },
		`[port.access]: vlan 4095 is out of range`:   func(m *model.Config) { m.Ports.Access.VLAN = new(4095) },
		`domain "lw", binding 1: ipv4 "2001:`: func(m *model.Config) {
			m.Domains[1].Bindings[0].IPv4 = m.Domains[1].BRAddress
		},
	} {
		m := mustParse(t, good+bound).Model
		spoil(m)
		if err := Validate(m); !strings.HasPrefix(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

package plan

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"softwired/internal/config"
	"softwired/internal/tools/provision"
	"softwired/internal/tools/traffic"
	"softwired/rules"
)

var planned = []rules.Mode{
	rules.MAPT, rules.MAPE, rules.FourViaSix, rules.FourRDT, rules.FourRDE, rules.DIVIPD, rules.DIVIPDE,
}

func prefixes(text string) (all []netip.Prefix) {
	for word := range strings.FieldsSeq(text) {
		all = append(all, netip.MustParsePrefix(word))
	}
	return all
}

func request(mode rules.Mode) Request {
	return Request{
		Name:            `a "name"`,
		Mode:            mode,
		IPv4:            prefixes("192.0.2.0/24 100.64.0.0/20 198.18.0.0/22"),
		IPv6:            netip.MustParsePrefix("2001:db8::/32"),
		DelegatedLength: 56, Subscribers: 50000, PSIDOffset: 6,
	}
}

func TestPlansKeepTheirPromises(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	made := 0
	for range 1000 {
		r := request(planned[random.IntN(len(planned))])
		r.Subscribers = random.IntN(1 << random.IntN(22))
		r.Ports = random.IntN(1 << random.IntN(17))
		r.PSIDOffset = random.IntN(8)
		r.DelegatedLength = 48 + random.IntN(17)
		p, err := Make(r)
		if err != nil {
			if !strings.Contains(err.Error(), "--") {
				t.Errorf("%+v: %v names no flag", r, err)
			}
			continue
		}
		made++
		c, err := config.Parse("plan.toml", p.TOML())
		if err != nil {
			t.Fatalf("%v\n%s", err, p.TOML())
		}
		capacity := int64(0)
		for _, rule := range c.Summaries[0].Rules {
			capacity += 1 << rule.EALength
			found, err := c.Table.Delegation(netip.PrefixFrom(traffic.Within(rule.Outer, random), r.DelegatedLength).
				Masked())
			if err != nil || found[0].Ports.Count() < max(r.Ports, p.Share.Count()) ||
				found[0].RuleInner != rule.Inner || !r.IPv6.Contains(rule.Outer.Addr()) {
				t.Fatalf("%+v gives %+v, %v", r, found, err)
			}
		}
		if capacity != p.Capacity() || capacity < int64(r.Subscribers) {
			t.Fatalf("%+v holds %d, and claims %d", r, capacity, p.Capacity())
		}
	}
	if made < 500 {
		t.Errorf("only %d plans were possible", made)
	}
}

func TestExampleCOfThe4rdDraft(t *testing.T) {
	p, err := Make(Request{
		Name:            "c",
		Mode:            rules.FourRDE,
		IPv4:            prefixes("192.32.0.0/13 192.16.0.0/14 192.24.0.0/14"),
		IPv6:            netip.MustParsePrefix("2001:db0::/28"),
		DelegatedLength: 52,
		Subscribers:     1 << 24,
		Suffix:          15,
		SuffixLength:    4,
		AFTRPrefixes:    prefixes("2001:db0:aaaa:aaaa::/64"),
	})
	if err != nil {
		t.Fatal(err)
	}
	var got []netip.Prefix
	for _, r := range p.Domain.Rules {
		got = append(got, r.IPv6Prefix)
	}
	summary := strings.Join(p.Summary(), "\n")
	if !reflect.DeepEqual(got, prefixes("2001:db0::/29 2001:db8::/30 2001:dbc::/30")) || p.Share.Count() != 3840 ||
		!strings.Contains(summary, "inside 2001:db0:aaaa:a000::/52") {
		t.Errorf("got %v\n%s", got, summary)
	}
}

func TestImpossiblePlansSayWhatToChange(t *testing.T) {
	for want, change := range map[string]func(*Request){
		"lower --subscribers to that, or give --ipv4 6250 addresses, or lower --ports to 4032": func(r *Request) {
			r.Ports = 8000
		},
		"make it a /39, or raise --delegated-length to 57, or lower --subscribers to 43008": func(r *Request) {
			r.IPv6 = prefixes("2001:db8::/40")[0]
		},
		"or raise --ports to 4032": func(r *Request) {
			r.IPv6 = prefixes("2001:db8::/39")[0]
			r.Subscribers = 0
			r.Ports = 500
		},
		"as in --dmr": func(r *Request) {
			r.IPv4 = r.IPv4[:1]
			r.IPv6 = prefixes("2001:db8::/44")[0]
			r.Subscribers = 4096
		},
		"192.0.2.0/25 is inside":           func(r *Request) { r.IPv4 = prefixes("192.0.2.0/25 192.0.2.0/24") },
		"give --subscribers, or --ports":   func(r *Request) { r.Subscribers = 0 },
		`--mode "lw4o6" cannot be planned`: func(r *Request) { r.Mode = rules.LW4o6 },
	} {
		r := request(rules.MAPT)
		change(&r)
		if _, err := Make(r); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got  %v\nwant %s", err, want)
		}
	}
}

func TestKeaAcceptsEveryPlan(t *testing.T) {
	for _, mode := range planned {
		p, err := Make(request(mode))
		if err != nil {
			t.Fatal(err)
		}
		dir := t.TempDir()
		var text bytes.Buffer
		server, err := p.Kea(provision.Site{}, true)
		if err != nil || server.Write(&text) != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(filepath.Join(dir, "kea.json"), text.Bytes(), 0o644); err != nil {
			t.Fatal(err)
		}
		kea := exec.Command("/usr/sbin/kea-dhcp6", "-t", filepath.Join(dir, "kea.json"))
		kea.Env = []string{"KEA_LOCKFILE_DIR=" + dir}
		if out, err := kea.CombinedOutput(); err != nil {
			t.Errorf("%s: %v\n%s", mode, err, out)
		}
	}
}

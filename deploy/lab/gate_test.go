//go:build linux

package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/url"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"softwired/internal/api"
)

// A draft is a config, in so far as the gambler changes it.
type draft struct {
	rules      int // how many of the domain "home" it has, up to maxRules
	psidOffset int
	mss        int
	pool       string // of the domain "lw", whose bindings are made at run time
	extra      string
}

const (
	maxRules     = 40
	rowsAtFirst  = 300
	dropsAll     = "[[filter]]\nname = \"all\"\naction = \"drop\"\n"
	takesOneHome = "[[domain.rule]]\nipv4_prefix = \"10.0.0.9/32\"\nipv6_prefix = \"3fff:ff::/48\"\nea_length = 0\n"
	listedDomain = "[[domain]]\nname = \"listed\"\nmode = \"lw4o6\"\nbr_address = \"2001:db8:fffd::1\"\n" +
		"bindings_file = \"listed.csv\"\n"
)

func (d draft) String() string {
	text := strings.Replace(lwDomain, "192.0.2.0/24", d.pool, 1)
	text += fmt.Sprintf("[[domain]]\nname = \"home\"\nmode = \"map-t\"\ndmr = \"2001:db8:fffe::/64\"\ntcp_mss = %d\n",
		d.mss)
	for i := range d.rules {
		text += fmt.Sprintf("[[domain.rule]]\nipv4_prefix = \"10.0.%d.0/24\"\nipv6_prefix = \"3fff:%[1]x::/44\"\n"+
			"ea_length = 12\npsid_offset = %d\n", i, d.psidOffset)
	}
	return text + d.extra
}

// holdings has the IPv6 address of whoever holds each IPv4 address.
type holdings map[string]string

// A service is what subscribers get, as the relay's answers show it.
type service struct {
	homes    holdings // of one port in each rule
	lists    map[string]holdings
	dropsAll bool
	serving  int // relays that are not drained
}

// A gambler makes random changes, and knows which of them are harmless.
type gambler struct {
	*testing.T
	*rand.Rand
	relays []*relay
	fleet  *cluster // nil for a lone relay
	now    service
	serial int
}

func (g *gambler) look(r *relay) service {
	s := service{homes: holdings{}, lists: map[string]holdings{"lw": {}, "listed": {}}}
	for i := range maxRules {
		var found []api.Holder
		query := fmt.Sprintf("10.0.%d.9:5000", i)
		if r.client.Call(context.Background(), "GET", "/v1/lookup", url.Values{"query": {query}}, nil, &found) == nil {
			s.homes[query] = found[0].IPv6Address.String()
		}
	}
	lines := strings.Fields(r.mustCLI("binding list --csv"))
	names := strings.Split(lines[0], ",")
	for _, line := range lines[1:] {
		cell := func(name string) string { return strings.Split(line, ",")[slices.Index(names, name)] }
		s.lists[cell("domain")][cell("ipv4")] = cell("ipv6")
	}
	s.dropsAll = len(r.status().Filters) > 0
	for _, r := range g.relays {
		if !r.status().Draining {
			s.serving++
		}
	}
	return s
}

// broken says which rule of the gate a step from one service to the next breaks.
func (g *gambler) broken(before, after service) string {
	for query, holder := range before.homes {
		if after.homes[query] != holder {
			return fmt.Sprintf("%s went from %s to %q", query, holder, after.homes[query])
		}
	}
	for domain, had := range before.lists {
		gone := 0
		for address, holder := range had {
			now, isHeld := after.lists[domain][address]
			if isHeld && !strings.HasSuffix(now, "::abcd") {
				return fmt.Sprintf("%s is bound to %s, which is cut off", address, now)
			}
			if now != holder {
				gone++
			}
		}
		if gone > 10 && 20*gone > len(had) {
			return fmt.Sprintf("%s lost %d of %d bindings", domain, gone, len(had))
		}
	}
	if after.dropsAll || g.fleet != nil && after.serving == 0 {
		return "nothing is forwarded"
	}
	return ""
}

// nextDraft returns the config that runs, with one change.
func (g *gambler) nextDraft(isGood bool) draft {
	g.serial++
	d := draft{rules: max(len(g.now.homes), 2), psidOffset: 6, mss: 1000 + g.serial%300, pool: "100.64.0.0/16"}
	switch mistake := g.IntN(6); {
	case isGood:
		d.rules = min(d.rules+g.IntN(2), maxRules)
	case mistake == 0:
		d.rules--
	case mistake == 1:
		d.psidOffset = 4
	case mistake == 2:
		d.pool = "100.65.0.0/16"
	default:
		d.extra = []string{dropsAll, takesOneHome, "[[domain.ru"}[mistake-3]
	}
	return d
}

// nextList returns a domain's bindings as CSV, after a night's churn or after a mistake.
func (g *gambler) nextList(domain string, isGood, mayBeCut bool) string {
	next := maps.Clone(g.now.lists[domain])
	for _, address := range slices.Sorted(maps.Keys(next))[:min(len(next), g.IntN(4))] {
		delete(next, address)
	}
	for len(next) < rowsAtFirst {
		g.serial++
		address := fmt.Sprintf("100.%d.%d.%d", map[string]int{"lw": 64, "listed": 70}[domain], g.serial>>8,
			g.serial&255)
		next[address] = fmt.Sprintf("2001:db8:%x::abcd", g.serial)
	}
	var rows []string
	for _, address := range slices.Sorted(maps.Keys(next)) {
		rows = append(rows, address+","+next[address]+"\n")
	}
	text := func(n int) string { return "ipv4,ipv6\n" + strings.Join(rows[:n], "") }
	switch mistake := g.IntN(4); {
	case isGood:
		return text(len(rows))
	case mistake == 0 && mayBeCut:
		return strings.TrimSuffix(text(len(rows)-5), "cd\n")
	case mistake == 1:
		return text(0)
	case mistake == 2:
		return strings.ReplaceAll(text(len(rows)), "2001:db8:", "2001:db9:")
	}
	return text(1 + g.IntN(len(rows)/2))
}

func (g *gambler) writeFiles(r *relay, isConfigGood, isListGood bool) {
	r.domains = listedDomain + g.nextDraft(isConfigGood).String()
	r.configure()
	r.write("listed.csv", "%s", g.nextList("listed", isListGood, true))
}

func (g *gambler) restconf(r *relay, isGood bool) []string {
	var entries []string
	for _, row := range strings.Fields(g.nextList("lw", isGood, false))[1:] {
		ipv4, ipv6, _ := strings.Cut(row, ",")
		entries = append(entries, fmt.Sprintf(`{"binding-ipv6info": %q, "binding-ipv4-addr": %q, `+
			`"port-set": {"psid-len": 0, "psid": 0}, "br-ipv6-addr": %q}`, ipv6, ipv4, brAddress))
	}
	r.write("table.json", `{"ietf-softwire-br:binding-table": {"binding-entry": [%s]}}`, strings.Join(entries, ","))
	method := "PUT -H Content-Type:application/yang-data+json --data-binary @table.json"
	if !isGood && g.IntN(3) == 0 {
		method = "DELETE"
	}
	return strings.Fields("curl -sS --fail-with-body --noproxy * --retry 3 --retry-connrefused --cacert ca.pem " +
		"--cert ansible.pem --key ansible.key -X " + method + " https://127.0.0.1:8443" +
		"/restconf/data/ietf-softwire-br:br-instances/binding/bind-instance=lw/binding-table")
}

// A way prepares a change, and returns the command that makes it, or nil if it has made it already.
type way func(r *relay, isGood bool) []string

func (g *gambler) ways() map[string]way {
	command := func(r *relay, words string) []string {
		return strings.Fields(r.binary + " " + words + " --socket " + r.socket())
	}
	all := map[string]way{
		"rollback": func(r *relay, _ bool) []string { return command(r, "fleet rollback --watch 0s") },
		"RESTCONF": g.restconf,
		"import": func(r *relay, isGood bool) []string {
			r.write("list.csv", "%s", g.nextList("lw", isGood, true))
			return command(r, "binding import --domain lw --replace list.csv")
		},
	}
	if g.fleet != nil {
		all["drain"] = func(r *relay, _ bool) []string { return command(r, "drain --hold") }
		all["apply"] = func(r *relay, isGood bool) []string {
			r.write("fleet.toml", "%s", g.nextDraft(isGood))
			return command(r, "fleet apply --watch 0s fleet.toml")
		}
		return all
	}
	all["reload"] = func(r *relay, isGood bool) []string {
		g.writeFiles(r, isGood, true)
		return command(r, "reload")
	}
	all["bindings_file"] = func(r *relay, isGood bool) []string {
		g.writeFiles(r, true, isGood)
		return command(r, "reload")
	}
	all["SIGHUP"] = func(r *relay, isGood bool) []string {
		isListBad := !isGood && g.IntN(2) == 0
		g.writeFiles(r, isGood || isListBad, !isListBad)
		before := r.status().Reloads
		r.check(r.cmd.Process.Signal(syscall.SIGHUP))
		r.await("the reload", func() bool { return r.status().Reloads != before })
		return nil
	}
	all["start"] = func(r *relay, isGood bool) []string {
		isListBad := !isGood && g.IntN(2) == 0
		g.writeFiles(r, isGood || isListBad, !isListBad)
		g.restart(r)
		return nil
	}
	return all
}

// restart kills the relay. Its file stays as it is, so a lone relay judges that again.
func (g *gambler) restart(r *relay) {
	_ = r.stop(syscall.SIGKILL)
	if g.fleet == nil {
		r.launch()
		return
	}
	r.boot()
	g.fleet.awaitConnected()
}

// step makes one change, with a kill at a random moment if so asked, and looks at the outcome.
func (g *gambler) step(name string, change way, isGood, isKilled bool) {
	r := g.relays[g.IntN(len(g.relays))]
	var refusal string
	if words := change(r, isGood); words != nil {
		p := r.start(words[0], words[1:]...)
		if isKilled {
			time.Sleep(time.Duration(g.IntN(60)) * time.Millisecond)
			g.restart(r)
		}
		if err := p.wait(); err != nil {
			refusal = cmp.Or(p.output(), err.Error())
		}
	}
	if g.fleet != nil {
		g.fleet.awaitFingerprint()
	}
	after := g.look(r)
	if why := g.broken(g.now, after); why != "" {
		g.Fatalf("%s (good: %t, killed: %t): %s", name, isGood, isKilled, why)
	}
	hasChoice := name != "rollback" && name != "drain"
	switch {
	case !hasChoice || isKilled:
	case isGood && (refusal != "" || slices.Contains(r.status().Faults, api.FaultConfigHeld) && name == "start"):
		g.Fatalf("%s refused a harmless change: %s %v", name, refusal, r.status().Warnings)
	case !isGood && refusal == "" && name != "start" && name != "SIGHUP":
		g.Fatalf("%s did not say that it refused a mistake", name)
	}
	g.now = after
}

func (g *gambler) play() {
	r := g.relays[0]
	r.write("list.csv", "%s", g.nextList("lw", true, false))
	r.mustCLI("binding import --domain lw --replace list.csv")
	g.now = g.look(r)
	if len(g.now.homes) == 0 || len(g.now.lists["lw"]) != rowsAtFirst {
		g.Fatalf("it starts with too little to lose: %+v", g.now)
	}
	ways := g.ways()
	for range *chaosRounds {
		names := slices.Repeat(slices.Sorted(maps.Keys(ways)), 8)
		g.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
		for _, name := range names {
			g.step(name, ways[name], g.IntN(3) == 0, g.IntN(8) == 0)
			if g.now.serving < len(g.relays) && g.IntN(8) == 0 {
				g.relays[g.IntN(len(g.relays))].mustCLI("drain --undo")
			}
		}
	}
}

func newGambler(t *testing.T, n *network) *gambler {
	n.upstream.sh("%s", certificates)
	return &gambler{
		T: t, Rand: rand.New(rand.NewPCG(*chaosSeed, 31)),
		now: service{lists: map[string]holdings{"lw": {}, "listed": {}}},
	}
}

func TestNoChangeAtALoneRelayCutsSubscribersOff(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	g := newGambler(t, n)
	r := n.newRelay(0, relayConfig{dpdk: `idle_sleep = "5ms"`, management: apiTable})
	g.relays = []*relay{r}
	g.writeFiles(r, true, true)
	r.launch()
	g.play()
}

func TestNoChangeInAFleetCutsSubscribersOff(t *testing.T) {
	t.Parallel()
	n := testLab(t).network()
	g := newGambler(t, n)
	g.fleet = n.cluster(0, "")
	for range 2 {
		r := g.fleet.addRelay("")
		r.management += "\n" + apiTable
		r.configure()
		r.boot()
	}
	g.relays = g.fleet.relays
	g.fleet.awaitConnected()
	g.relays[0].mustCLI("fleet apply %s", n.write("fleet.toml", "%s", g.nextDraft(true)))
	g.fleet.awaitFingerprint()
	g.play()
}

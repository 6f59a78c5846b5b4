package diagnose

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/config/model"
	"softwired/internal/tools/lookup"
)

// stillFor is how long after its last packet a fault counts as going on, while other packets pass.
const stillFor = time.Minute

// wrongSettings are the reasons that mean, for a packet from a home, that its router disagrees with the relay.
var wrongSettings = []string{"spoofed_source", "excluded_port", "no_binding", "no_rule", "not_for_relay"}

// meanings say what the other reasons mean to a caller. Those that every home has now and then are left out.
var meanings = map[string]string{
	"source_not_allowed": "This home's prefix is outside the domain's allowed_sources, which an engineer can change",
	"no_port": "Its address is shared, so only TCP, UDP and pings can pass. A VPN that uses GRE or plain IPsec " +
		"needs NAT traversal, or a whole address",
	"filtered": "The network's own filter dropped them",
	"policed":  "It was over its rate. Some such drops are normal at full speed",
	"too_big": "They were too large, and the sender was told so. If some sites hang, an engineer can set tcp_mss, " +
		"or the caller can lower the home router's MTU",
	"fragment_timeout": "Parts of them never came, which points to loss on the line",
	"bad_checksum":     "They were damaged on the way, which points to a faulty line or home router",
	"malformed":        "They were not well formed, which points to a faulty home router",
	"no_gateway":       "The relay could not reach its next router, so call an engineer",
}

// An adviser writes the advice on one subscriber.
type adviser struct {
	*api.Subscriber
	now time.Time
}

func (a adviser) say(format string, args ...any) {
	a.Advice = append(a.Advice, sentence(format, args...))
}

// judge gives the verdict, unless there is one already. Its sentence is advice either way.
func (a adviser) judge(state api.State, format string, args ...any) {
	a.say(format, args...)
	if a.State == "" {
		a.State = state
		a.Verdict = a.Advice[len(a.Advice)-1]
	}
}

func advise(s *api.Subscriber, now time.Time) {
	a := adviser{s, now}
	if s.Nobody != "" {
		a.judge(api.Unprovisioned, "The relay gives this home no IPv4 address")
		a.say("%s. Check the prefix, and then that the home has been provisioned", s.Nobody)
	}
	if s.Blocked {
		a.judge(api.Blocked, "This home is blocked, so none of its IPv4 traffic passes")
		a.say("It has been blocked %s. Ask whoever did that before you promise anything", lookup.OverrideText(s.Block))
	}
	a.adviseOnFloods()
	pastFault := a.adviseOnSettings()
	a.adviseOnTraffic()
	if pastFault != nil {
		a.say("Its router sent some packets that the relay had to refuse, last %s, as %s", Ago(pastFault.Time, now),
			pastFault.Reason)
		a.sayWhy(pastFault)
	}
	if s.Limit != nil {
		a.say("It has been limited %s", lookup.OverrideText(s.Limit))
	}
	if !s.Expires.IsZero() && s.Expires.Before(now) {
		a.say("Its lease ran out %s. Have the caller restart the home router", Ago(s.Expires, now))
	}
	if s.PSIDLength > 0 && 4*len(s.PortsInUse) >= 3*s.PortCount {
		a.say("It sent from %d of its %d ports, so new connections may fail. It needs more ports, or a whole address",
			len(s.PortsInUse), s.PortCount)
	}
	a.adviseOnOtherDrops()
	if len(s.Missing) > 0 {
		a.say("This may not be all, since %s", strings.Join(s.Missing, ", and "))
	}
}

func (a adviser) adviseOnFloods() {
	for _, f := range a.Floods {
		rate := model.BitRate(f.BitsPerSecond)
		if f.Direction == api.Down {
			a.judge(api.Flooded, "This home is being flooded from the internet, so its connections are slow or fail")
			a.say("Far more than its %sbit/s has been coming since %s. Nothing is wrong in the home; "+
				"tell an engineer, who can have the flood stopped upstream", rate, Ago(f.Since, a.now))
			continue
		}
		a.judge(api.Flooded, "This home is sending a flood, so its other connections are slow or fail")
		a.say("It has been sending far more than its %sbit/s since %s. A device in the home may be infected, "+
			"so have the caller switch them off one at a time", rate, Ago(f.Since, a.now))
	}
}

// adviseOnSettings judges a home whose router has a wrong one. It returns a drop that shows such a fault, if that
// seems to be over, or rare.
func (a adviser) adviseOnSettings() (past *api.Drop) {
	at := slices.IndexFunc(a.Drops, func(d api.Drop) bool {
		return d.Direction == api.Up && !d.ForNobody && slices.Contains(wrongSettings, d.Reason)
	})
	if at < 0 || a.Nobody != "" {
		return nil
	}
	d := &a.Drops[at]
	// Many a sound NAT lets a stray packet out now and then.
	arrived := a.arrived()
	isMostlyRight := 5*(arrived-a.Forwarded.Up) < arrived
	if a.Forwarded.Up > 0 && (isMostlyRight || a.now.Sub(d.Time) > stillFor) {
		return d
	}
	a.judge(api.Misconfigured, "This home's router has a wrong setting, so the relay refuses its packets")
	a.say("The last was refused %s, as %s", Ago(d.Time, a.now), d.Reason)
	a.sayWhy(d)
	a.say("Have the caller restart the router, so that it fetches its settings again, or correct them if they were " +
		"set by hand")
	return nil
}

// sayWhy leaves out the first of several sentences, which names the neighbour whose port was used.
func (a adviser) sayWhy(d *api.Drop) {
	why := d.Why
	if len(why) > 1 {
		why = why[1:]
	}
	if len(why) > 0 {
		a.say("%s", why[0])
	}
	if len(why) > 1 {
		a.say("%s", strings.Join(why[1:], " "))
	}
}

func (a adviser) arrived() (sum uint64) {
	for _, at := range a.Relays {
		sum += at.Arrived
	}
	return sum
}

func (a adviser) adviseOnTraffic() {
	arrived := a.arrived()
	watch := fmt.Sprint("in ", time.Duration(a.Seconds)*time.Second)
	switch up, down := a.Forwarded.Up, a.Forwarded.Down; {
	case a.Seconds == 0:
		a.judge(api.Unsure, "Its traffic was not watched")
	case arrived == 0 && len(a.Missing) > 0:
		a.judge(api.Unsure, "No packet from this home reached the relays that answered, but it may use another")
	case arrived == 0:
		a.judge(api.Silent, "No packet from this home reached any relay %s", watch)
		a.say("Have the caller open an IPv4 site while you look again. If still nothing comes, the fault is in the " +
			"home router or the access network, and the caller should restart the router")
	case a.State != "":
	case up == 0:
		a.judge(api.OneWay, "Packets from this home reach the relay, but none of them is forwarded")
	case down == 0 && len(a.Missing) > 0:
		a.judge(api.Unsure, "Packets from this home are forwarded, and replies may take a relay that did not answer")
	case down == 0:
		a.judge(api.OneWay, "Packets from this home are forwarded, but nothing came back %s", watch)
		a.say("Have the caller try another site. If none answers, tell an engineer that %s may not be routed here",
			a.Address().Addr())
	default:
		a.judge(api.Working, "This home's traffic passes in both directions")
	}
}

func (a adviser) adviseOnOtherDrops() {
	var said []string
	for _, d := range a.Drops {
		isFlood := d.Reason == "policed" && len(a.Floods) > 0
		if meanings[d.Reason] == "" || isFlood || slices.Contains(said, d.Reason) {
			continue
		}
		said = append(said, d.Reason)
		meaning := meanings[d.Reason]
		if d.Filter != "" {
			meaning = fmt.Sprintf("The network's own filter %q dropped them", d.Filter)
		}
		a.say("Some packets were dropped as %s, last %s. %s", d.Reason, Ago(d.Time, a.now),
			cmp.Or(strings.Join(d.Why, " "), meaning))
	}
}

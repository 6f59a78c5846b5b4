package upnp

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A fault is one of UPnP's errors.
type fault struct {
	code int
	name string
}

var (
	invalidAction    = &fault{401, "Invalid Action"}
	invalidArgs      = &fault{402, "Invalid Args"}
	actionFailed     = &fault{501, "Action Failed"}
	notAuthorized    = &fault{606, "Action not authorized"}
	badIndex         = &fault{713, "SpecifiedArrayIndexInvalid"}
	noSuchEntry      = &fault{714, "NoSuchEntryInArray"}
	wildcardPort     = &fault{716, "WildCardNotPermittedInExtPort"}
	conflict         = &fault{718, "ConflictInMappingEntry"}
	onlyAnyRemote    = &fault{726, "RemoteHostOnlySupportsWildcard"}
	noPorts          = &fault{728, "NoPortMapsAvailable"}
	noneInRange      = &fault{730, "PortMappingNotFound"}
	inconsistentArgs = &fault{733, "InconsistentParameters"}
)

// A call is one action that a host asks for.
type call struct {
	*Gateway
	host    netip.Addr
	version int
	args    map[string]string // without their prefix New
}

// An action has its arguments' names, without their prefix New. Its run returns a value for each of out.
type action struct {
	name    string
	since   int // the first version that has it
	in, out string
	run     func(*call) ([]any, *fault)
}

const (
	keyArgs   = "RemoteHost ExternalPort Protocol"
	entryArgs = "InternalPort InternalClient Enabled PortMappingDescription LeaseDuration"
	rangeArgs = "StartPort EndPort Protocol Manage"
)

var connectionActions = []action{
	{"GetConnectionTypeInfo", 1, "", "ConnectionType PossibleConnectionTypes", always("IP_Routed", "IP_Routed")},
	{"GetNATRSIPStatus", 1, "", "RSIPAvailable NATEnabled", always(0, 1)},
	{"GetStatusInfo", 1, "", "ConnectionStatus LastConnectionError Uptime", (*call).status},
	{"GetExternalIPAddress", 1, "", "ExternalIPAddress", (*call).address},
	{"AddPortMapping", 1, keyArgs + " " + entryArgs, "", (*call).addExactly},
	{"DeletePortMapping", 1, keyArgs, "", (*call).deleteOne},
	{"GetSpecificPortMappingEntry", 1, keyArgs, entryArgs, (*call).entryByKey},
	{"GetGenericPortMappingEntry", 1, "PortMappingIndex", keyArgs + " " + entryArgs, (*call).entryByIndex},
	{"AddAnyPortMapping", 2, keyArgs + " " + entryArgs, "ReservedPort", (*call).addAny},
	{"DeletePortMappingRange", 2, rangeArgs, "", (*call).deleteRange},
	{"GetListOfPortMappings", 2, rangeArgs + " NumberOfPorts", "PortListing", (*call).list},
}

var linkActions = []action{{
	"GetCommonLinkProperties", 1, "",
	"WANAccessType Layer1UpstreamMaxBitRate Layer1DownstreamMaxBitRate PhysicalLinkStatus", (*call).link,
}}

func always(values ...any) func(*call) ([]any, *fault) {
	return func(*call) ([]any, *fault) { return values, nil }
}

func (c *call) status() ([]any, *fault) {
	if !c.public.IsValid() {
		return []any{"Disconnected", "ERROR_NONE", 0}, nil
	}
	return []any{"Connected", "ERROR_NONE", int64(c.now().Sub(c.since).Seconds())}, nil
}

// link gives no rates, which the CE does not know.
func (c *call) link() ([]any, *fault) {
	if !c.public.IsValid() {
		return []any{"Ethernet", 0, 0, "Down"}, nil
	}
	return []any{"Ethernet", 0, 0, "Up"}, nil
}

func (c *call) address() ([]any, *fault) {
	text, _ := c.public.MarshalText() // empty if it is unset
	return []any{string(text)}, nil
}

func (c *call) number(name string, bits int) (uint64, bool) {
	n, err := strconv.ParseUint(c.args[name], 10, bits)
	return n, err == nil
}

func (c *call) key() (outside, *fault) {
	port, ok := c.number("ExternalPort", 16)
	key := outside{strings.ToUpper(c.args["Protocol"]), uint16(port)}
	switch {
	case !ok || protocols[key.protocol] == 0:
		return key, invalidArgs
	case !slices.Contains([]string{"", "*", "0.0.0.0"}, c.args["RemoteHost"]):
		return key, onlyAnyRemote
	}
	return key, nil
}

// wanted reads the mapping that a call asks for.
func (c *call) wanted() (*mapping, time.Duration, *fault) {
	const week, longestDescription = 7 * 24 * time.Hour, 256
	key, refusal := c.key()
	port, hasPort := c.number("InternalPort", 16)
	seconds, hasLease := c.number("LeaseDuration", 32)
	client, err := netip.ParseAddr(c.args["InternalClient"])
	isDisabled := slices.Contains([]string{"0", "false", "no"}, strings.ToLower(c.args["Enabled"]))
	isSound := hasPort && port != 0 && err == nil && (hasLease || c.args["LeaseDuration"] == "")
	switch {
	case refusal != nil:
		return nil, 0, refusal
	case !isSound || isDisabled:
		return nil, 0, invalidArgs
	case client != c.host:
		return nil, 0, notAuthorized
	}
	lifetime := time.Duration(seconds) * time.Second
	if seconds == 0 && c.version == 1 {
		lifetime = endless
	} else if seconds == 0 || lifetime > week {
		lifetime = week
	}
	m := &mapping{outside: key, inside: netip.AddrPortFrom(client, uint16(port))}
	m.description = fmt.Sprintf("%.*s", longestDescription, c.args["PortMappingDescription"])
	return m, lifetime, nil
}

func (c *call) addExactly() ([]any, *fault) {
	m, lifetime, refusal := c.wanted()
	switch {
	case refusal != nil:
		return nil, refusal
	case m.port == 0:
		return nil, wildcardPort
	}
	return nil, c.add(m, true, lifetime)
}

func (c *call) addAny() ([]any, *fault) {
	m, lifetime, refusal := c.wanted()
	if refusal != nil {
		return nil, refusal
	}
	refusal = c.add(m, false, lifetime)
	return []any{m.port}, refusal
}

// named returns the mapping that a call names, if it is the host's.
func (c *call) named() (*mapping, *fault) {
	key, refusal := c.key()
	m := c.mappings[key]
	switch {
	case refusal != nil:
		return nil, refusal
	case m == nil:
		return nil, noSuchEntry
	case m.inside.Addr() != c.host:
		return nil, notAuthorized
	}
	return m, nil
}

func (c *call) deleteOne() ([]any, *fault) {
	m, refusal := c.named()
	if refusal == nil {
		c.remove(m)
	}
	return nil, refusal
}

func (c *call) entry(m *mapping) []any {
	return []any{m.inside.Port(), m.inside.Addr(), 1, m.description, c.secondsLeft(m)}
}

func (c *call) entryByKey() ([]any, *fault) {
	m, refusal := c.named()
	if refusal != nil {
		return nil, refusal
	}
	return c.entry(m), nil
}

func (c *call) entryByIndex() ([]any, *fault) {
	index, ok := c.number("PortMappingIndex", 16)
	own := c.mappingsOf(c.host)
	switch {
	case !ok:
		return nil, invalidArgs
	case int(index) >= len(own):
		return nil, badIndex
	}
	m := own[index]
	return append([]any{"", m.port, m.protocol}, c.entry(m)...), nil
}

// inRange returns the host's mappings in the range that a call names.
func (c *call) inRange() ([]*mapping, *fault) {
	first, hasFirst := c.number("StartPort", 16)
	last, hasLast := c.number("EndPort", 16)
	protocol := strings.ToUpper(c.args["Protocol"])
	found := slices.DeleteFunc(c.mappingsOf(c.host), func(m *mapping) bool {
		return m.protocol != protocol || uint64(m.port) < first || uint64(m.port) > last
	})
	switch {
	case !hasFirst || !hasLast || protocols[protocol] == 0:
		return nil, invalidArgs
	case first > last:
		return nil, inconsistentArgs
	case len(found) == 0:
		return nil, noneInRange
	}
	return found, nil
}

func (c *call) deleteRange() ([]any, *fault) {
	found, refusal := c.inRange()
	for _, m := range found {
		c.remove(m)
	}
	return nil, refusal
}

func (c *call) list() ([]any, *fault) {
	found, refusal := c.inRange()
	if most, _ := c.number("NumberOfPorts", 16); most > 0 {
		found = found[:min(len(found), int(most))]
	}
	names := strings.Fields(keyArgs + " InternalPort InternalClient Enabled Description LeaseTime")
	listing := `<p:PortMappingList xmlns:p="urn:schemas-upnp-org:gw:WANIPConnection">`
	for _, m := range found {
		values := append([]any{"", m.port, m.protocol}, c.entry(m)...)
		listing += "<p:PortMappingEntry>" + elements("p:New", names, values) + "</p:PortMappingEntry>"
	}
	return []any{document(listing + "</p:PortMappingList>")}, refusal
}

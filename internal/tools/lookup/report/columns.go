package report

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"softwired/internal/tools/lookup/timestamp"
)

// A side is one end of a connection, as a report calls it. A row is answered for the first side that its report has.
type side int

const (
	source side = iota
	client
	unnamed // a column that is just "ip" or "port"
	remote
	local
	server
	destination
	sides
)

// The names that feeds and flow tools give their columns, without their punctuation. The name of an address or a port
// is a word for its side joined to a word for its kind, in either order, or is one of the irregular ones.
var (
	sideWords = [sides][]string{
		source:      {"src", "source", "attacker", "orig", "origin", "offender"},
		client:      {"client", "c"},
		unnamed:     {""},
		remote:      {"remote", "peer"},
		local:       {"local"},
		server:      {"server"},
		destination: {"dst", "dest", "destination", "d", "target", "victim", "resp"},
	}
	addressWords = []string{"ip", "ipaddress", "ipaddr", "addr", "address", "ipv4", "ipv4address", "ipv4addr", "ip4"}
	portWords    = []string{"port", "transportport", "portnumber"}

	irregularAddresses = [sides][]string{
		source:      {"src", "sa", "idorigh", "ipv4srcaddr", "srchost"},
		remote:      {"remotehost"},
		local:       {"localhost"},
		destination: {"dst", "dest", "da", "idresph", "ipv4dstaddr", "dsthost", "destination", "target", "victim"},
	}
	irregularPorts = [sides][]string{
		source:      {"sp", "spt", "srcpt", "idorigp", "l4srcport", "tcpsrcport", "udpsrcport"},
		destination: {"dp", "dpt", "dstpt", "idrespp", "l4dstport", "tcpdstport", "udpdstport"},
	}

	// Beside one of these, as in a web server's log, an "s" stands for the server, and not for the source.
	webNames = []string{"cip", "cport", "csmethod", "csuristem", "csuri", "cshost", "scstatus", "csusername"}

	// The surest come first.
	timeNames = []string{
		"timestamp", "datetime", "timesource", "sourcetime", "eventtime", "time", "ts",
		"firstseen", "date", "utc", "lastseen", "seen", "datefirstseen", "dateflowstart", "starttime",
		"stime", "start", "flowstart", "flowstartseconds", "flowstartmilliseconds", "timeflowstart", "timeflowstartns",
		"timestampstart", "firstswitched", "frametimeepoch", "frametime", "epoch", "unixtime", "unixsecs", "eventdate",
		"timegenerated", "receivetime", "timereceived", "timereceivedns",
	}
	zoneNames     = []string{"timezone", "tz", "zone", "utcoffset"}
	protocolNames = []string{
		"proto", "protocoltransport", "transport", "ipproto", "ipprotocol", "protocolidentifier", "protocol", "pr",
	}
)

// columns is where things are in a row. A kind may have several, as when TCP and UDP each have a column of ports.
type columns struct {
	header                     []string
	names, zones               []string // of each column: its name without punctuation, and any zone in that
	addresses, ports           [sides][]int
	time, date, zone, protocol []int
	lastSeen                   []int // if time is when the address was first seen
	isChosen                   bool  // the user has said whose address and port to answer for
}

func findColumns(header []string) *columns {
	c := &columns{header: header}
	for _, name := range header {
		plain, zone := timestamp.CutZone(name)
		c.names = append(c.names, bare(name))
		c.zones = append(c.zones, zone)
		if slices.Contains(timeNames, bare(plain)) {
			c.names[len(c.names)-1] = bare(plain)
		}
	}
	words := sideWords
	if c.all(webNames...) != nil {
		words[server] = []string{"server", "s"}
	} else {
		words[source] = append([]string{"s"}, words[source]...)
	}
	for s := range sides {
		c.addresses[s] = c.all(append(joined(words[s], addressWords), irregularAddresses[s]...)...)
		c.ports[s] = c.all(append(joined(words[s], portWords), irregularPorts[s]...)...)
	}
	if c.firstSide() > unnamed {
		// Beside a column of addresses, these name the feed, a person or a program.
		c.addresses[source] = c.all("source", "attacker", "offender")
		c.addresses[client] = c.all("client")
	}
	c.time = c.surest(timeNames)
	if at := slices.IndexFunc(c.time, func(i int) bool { return c.zones[i] != "" }); at >= 0 {
		c.time = c.time[at : at+1] // the others have the same time by other clocks
	}
	if slices.Equal(c.time, c.all("firstseen")) {
		c.lastSeen = c.all("lastseen")
	}
	c.date = c.all("date", "eventdate")
	c.zone = c.surest(zoneNames)
	c.protocol = c.surest(protocolNames)
	return c
}

func joined(sideWords, kindWords []string) (names []string) {
	for _, s := range sideWords {
		for _, kind := range kindWords {
			names = append(names, s+kind)
			if len(s) > 1 { // "ports" is no source port
				names = append(names, kind+s)
			}
		}
	}
	return names
}

// all returns the columns that have any of some names.
func (c *columns) all(names ...string) (found []int) {
	for i, name := range c.header {
		if slices.Contains(names, c.names[i]) || slices.Contains(names, bare(name)) {
			found = append(found, i)
		}
	}
	return found
}

// surest returns the columns that have the first name which any has.
func (c *columns) surest(names []string) []int {
	for _, name := range names {
		if found := c.all(name); found != nil {
			return found
		}
	}
	return nil
}

// firstSide returns the side for which rows are answered, or sides if no column has addresses.
func (c *columns) firstSide() side {
	s := source
	for s < sides && c.addresses[s] == nil {
		s++
	}
	return s
}

// portsOf returns the columns of a side's port. If the only one may as well be another side's, the error says so.
func (c *columns) portsOf(s side) ([]int, error) {
	isStray := func(owner side) bool { return c.ports[owner] != nil && c.addresses[owner] == nil }
	switch {
	case s != unnamed && c.ports[s] != nil:
		return c.ports[s], nil
	case s <= unnamed && isStray(source):
		return c.ports[source], nil
	case s <= unnamed && isStray(client):
		return c.ports[client], nil
	case s == unnamed && isStray(local) && c.ports[unnamed] == nil: // as lists of infected hosts have it
		return c.ports[local], nil
	}
	ports := c.ports[unnamed]
	own := c.addresses[s][0]
	if ports == nil || s == unnamed && ports[0] == own+1 {
		return ports, nil
	}
	for other, addresses := range c.addresses {
		hasOwnPort := side(other) != unnamed && c.ports[other] != nil
		if side(other) != s && addresses != nil && !hasOwnPort {
			return nil, c.portOfEither(ports[0], own, addresses[0])
		}
	}
	return ports, nil
}

func (c *columns) portOfEither(port, own, other int) error {
	return fmt.Errorf("the column %q can be read two ways: as the port of %q or of %q; "+
		"if it is the first, give --columns ip=%[2]s,port=%[1]s", c.header[port], c.header[own], c.header[other])
}

// columnKinds are the kinds of column that a user can name.
var columnKinds = []string{"time", "ip", "port", "date", "zone", "protocol"}

// choose takes the user's word for some columns, by their kind.
func (c *columns) choose(names map[string]string) error {
	chosen := map[string][]int{}
	for kind, name := range names {
		chosen[kind] = c.all(bare(name))
		if exact := slices.Index(c.header, name); exact >= 0 && !slices.Contains(c.header[exact+1:], name) {
			chosen[kind] = []int{exact}
		}
		if chosen[kind] == nil {
			return fmt.Errorf("--columns names %q, but the columns are %.200s", name, strings.Join(c.header, ", "))
		}
	}
	for kind, field := range map[string]*[]int{
		"time": &c.time, "date": &c.date, "zone": &c.zone, "protocol": &c.protocol,
	} {
		if chosen[kind] != nil {
			*field = chosen[kind]
		}
	}
	if chosen["time"] != nil {
		c.lastSeen = nil
	}
	c.chooseEndpoint(chosen["ip"], chosen["port"])
	return nil
}

// chooseEndpoint makes an address and a port the source's. If only one is given, the other is of the same side.
func (c *columns) chooseEndpoint(address, port []int) {
	if address == nil && port == nil {
		return
	}
	s := min(c.firstSide(), destination)
	if address == nil {
		if owner := sideOf(&c.ports, port); owner != sides && c.addresses[owner] != nil {
			s = owner
		}
		address = c.addresses[s]
	} else if port == nil {
		s = sideOf(&c.addresses, address)
		if s == sides {
			s = destination // the name is not known, so only a plain "port" can be its own
			c.ports[s] = nil
			c.addresses[s] = address
		}
		port, _ = c.portsOf(s)
	}
	c.isChosen = true
	c.addresses = [sides][]int{source: address}
	c.ports = [sides][]int{source: port}
}

func sideOf(bySide *[sides][]int, column []int) side {
	s := source
	for s < sides && !slices.Contains(bySide[s], column[0]) {
		s++
	}
	return s
}

func bare(name string) string {
	return strings.ToLower(strings.Join(strings.FieldsFunc(name, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r)
	}), ""))
}

package report

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"softwired/internal/sys/textfile"
	"softwired/internal/tools/lookup"
	"softwired/internal/tools/lookup/timestamp"
)

// blanks are what tools write for no value.
var blanks = []string{"", "-", "-1", "n/a", "na", "nan", "none", "null", "unknown"}

// cell returns what some columns of one kind say, which must be one thing.
func (c *columns) cell(row []string, columns []int) (value string, err error) {
	var first int
	for _, i := range columns {
		switch {
		case i >= len(row) || slices.Contains(blanks, strings.ToLower(row[i])):
		case textfile.Check(row[i]) != nil:
			return "", textfile.ErrEncoding
		case value == "":
			first = i
			value = row[i]
		case row[i] != value:
			return "", fmt.Errorf("the row can be read two ways, since the columns %q and %q differ; "+
				"name the right one with --columns", c.header[first], c.header[i])
		}
	}
	return value, nil
}

// timeOf returns the time in some columns, as timestamp.Restate spells it.
func (c *columns) timeOf(row []string, columns []int, options Options) (string, error) {
	text, errTime := c.cell(row, columns)
	date, errDate := c.cell(row, c.date)
	zone, errZone := c.cell(row, c.zone)
	if err := cmp.Or(errTime, errDate, errZone); err != nil {
		return "", err
	}
	if columns == nil {
		text = options.At
		zone = ""
	}
	named := c.zoneInNames(columns)
	if options.Zone != "" && !timestamp.IsZone(named) { // the user has said what it means
		named = ""
	}
	when, err := timestamp.Restate(text, cmp.Or(zone, named), options.Zone)
	if err != nil && date != "" && text != date { // the time of day may stand apart from its date
		text = date + " " + text
		when, err = timestamp.Restate(text, cmp.Or(zone, named), options.Zone)
	}
	if err == nil && zone != "" && named != "" {
		if other, _ := timestamp.Restate(text, named, ""); other != when {
			return "", fmt.Errorf("the time can be read two ways: in the zone %.40q, or in %s", zone, named)
		}
	}
	return when, err
}

// zoneInNames returns the zone that the name of a column of times has, or else that of the dates.
func (c *columns) zoneInNames(times []int) string {
	switch {
	case times == nil:
		return ""
	case c.date == nil:
		return c.zones[times[0]]
	}
	return cmp.Or(c.zones[times[0]], c.zones[c.date[0]])
}

// An endpoint is one side of a row.
type endpoint struct {
	query string // the address, and its port if the row has a real one
	doubt error  // why the row's port is left out, if it may be the other side's
}

func (c *columns) endpointOf(row []string, s side) (endpoint, error) {
	// A column called "address" may hold a street.
	columns := slices.DeleteFunc(slices.Clone(c.addresses[s]), func(i int) bool {
		return i >= len(row) || !isAddress(row[i])
	})
	if len(columns) == 0 {
		columns = c.addresses[s][:1]
	}
	address, err := c.cell(row, columns)
	if err != nil {
		return endpoint{}, err
	}
	if address == "" {
		return endpoint{}, fmt.Errorf("the column %q has no address", c.header[columns[0]])
	}
	address = lookup.Rearm(address)
	both, errBoth := netip.ParseAddrPort(address)
	switch {
	case !c.hasPorts(row) && errBoth == nil:
		return endpoint{query: both.Addr().String()}, nil
	case !c.hasPorts(row) || errBoth == nil:
		return endpoint{query: address}, nil
	}
	ports, doubt := c.portsOf(s)
	if rival, ok := c.rivalFor(row, columns[0], ports); ok {
		return endpoint{address, c.portOfEither(ports[0], columns[0], rival)}, nil
	}
	port, err := c.cell(row, ports)
	if err != nil || port == "" {
		return endpoint{address, cmp.Or(doubt, err)}, nil
	}
	port = strings.TrimSuffix(port, ".0") // as a spreadsheet writes it
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return endpoint{}, fmt.Errorf("the port %.40q is not a number from 0 to 65535", port)
	}
	return endpoint{query: net.JoinHostPort(address, port)}, nil
}

// isStrayAddress reports whether a column holds an address in this row, though its name is not known.
func (c *columns) isStrayAddress(row []string, column int) bool {
	if c.isChosen || column >= len(c.header) {
		return false
	}
	return sideOf(&c.addresses, []int{column}) == sides && isAddress(row[column])
}

// rivalFor returns a column with another address, to which a plain "port" may belong as well as to the column own.
// That is one just before the port, or between the two. Feeds have unrelated addresses in their later columns.
func (c *columns) rivalFor(row []string, own int, ports []int) (rival int, ok bool) {
	if ports == nil || !slices.Equal(ports, c.ports[unnamed]) {
		return 0, false
	}
	port := ports[0]
	for i := range row {
		isBetween := min(own, port) < i && i < max(own, port)
		isNear := isBetween || i == port-1
		if isNear && c.isStrayAddress(row, i) && row[i] != row[own] {
			return i, true
		}
	}
	return 0, false
}

// hasPorts reports whether a row's protocol may have ports. For ICMP, flow tools put the type and code in their place.
func (c *columns) hasPorts(row []string) bool {
	protocol, _ := c.cell(row, c.protocol)
	if number, err := strconv.Atoi(protocol); err == nil {
		const tcp, udp, dccp, sctp, udpLite = 6, 17, 33, 132, 136
		return slices.Contains([]int{tcp, udp, dccp, sctp, udpLite}, number)
	}
	name := bare(protocol)
	portless := []string{"gre", "esp", "ah", "igmp", "ipip", "ipv6", "ospf", "vrrp"}
	return !strings.Contains(name, "icmp") && !slices.Contains(portless, name)
}

func isAddress(cell string) bool {
	_, _, err := lookup.Parse(lookup.Rearm(cell))
	return err == nil
}

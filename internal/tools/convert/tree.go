package convert

import (
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"softwired/internal/config/model"
)

// deepest is how far a source may nest.
const deepest = 32

// A node is a key of a source, with its value or the keys inside it. Each item of a list is a node with the list's
// name. Reading a node marks it, so that those which nobody read can be listed. A nil node is a key that is absent.
type node struct {
	name, value string
	line        int
	children    []*node
	lists       []string // the names of those that it has, even with no item
	isRead      bool
}

// A takeFunc is offered each node once it is whole. If it takes the node, that is left out of the tree.
// So a million bindings never stand in memory as nodes.
type takeFunc func(parent, n *node) (isTaken bool)

func (n *node) adopt(child *node, take takeFunc) {
	if !take(n, child) {
		n.children = append(n.children, child)
	}
}

func (n *node) add(line int, name, value string) *node {
	n.children = append(n.children, &node{name: name, value: value, line: line})
	return n.children[len(n.children)-1]
}

// localName returns a key in small letters, without the name of its YANG module.
func localName(key string) string { return strings.ToLower(key[strings.LastIndex(key, ":")+1:]) }

// all returns the children with a name.
func (n *node) all(name string) (found []*node) {
	if n == nil {
		return nil
	}
	for _, child := range n.children {
		if child.name == name {
			child.isRead = true
			found = append(found, child)
		}
	}
	return found
}

// get returns the first child with a name.
func (n *node) get(name string) *node {
	if n == nil {
		return nil
	}
	for _, child := range n.children {
		if child.name == name {
			child.isRead = true
			return child
		}
	}
	return nil
}

// has reports whether a key is there, if only as an empty list.
func (n *node) has(name string) bool {
	isIt := func(child *node) bool { return child.name == name }
	return n != nil && (slices.Contains(n.lists, name) || slices.ContainsFunc(n.children, isIt))
}

// find returns the first node with a name at any depth, and marks those on the way.
func (n *node) find(name string) *node {
	found := n.get(name)
	for i := 0; found == nil && i < len(n.children); i++ {
		if found = n.children[i].find(name); found != nil {
			n.children[i].isRead = true
		}
	}
	return found
}

// ignore marks some children that have no bearing on any packet, with all that they hold.
func (n *node) ignore(names ...string) {
	for _, name := range names {
		for _, child := range n.all(name) {
			child.children = nil
		}
	}
}

func (n *node) text() string {
	if n == nil {
		return ""
	}
	return n.value
}

// noteUnread makes a note of each key that nobody has read.
func (r *Result) noteUnread(n *node) {
	for _, child := range n.children {
		if child.isRead {
			r.noteUnread(child)
		} else {
			r.note(child.line, "%.60q is unknown here, or is given twice; it is left out, and has no effect",
				child.name)
		}
	}
}

// need is get for a key that must be there.
func (r *Result) need(n *node, name string) *node {
	child := n.get(name)
	if child == nil && n != nil {
		r.fail(n.line, "this %s has no %s; add it", n.name, name)
	}
	return child
}

// The readers below return the fallback, or the zero value, for a key that is absent or at fault.

func (r *Result) unreadable(n *node, want string) {
	r.fail(n.line, "%s is %.60q; write %s", n.name, n.value, want)
}

// anyNumber is the limit of a count of 32 bits. A greater one is taken for this.
const anyNumber = math.MaxInt32

func (r *Result) number(n *node, fallback, most int) int {
	if n == nil {
		return fallback
	}
	number, err := strconv.ParseUint(strings.TrimPrefix(n.value, "+"), r.base, 32)
	number = min(number, anyNumber)
	if err != nil || number > uint64(most) {
		r.unreadable(n, "a whole number from 0 to "+strconv.Itoa(most))
		return fallback
	}
	return int(number)
}

func (r *Result) flag(n *node, fallback bool) bool {
	switch strings.ToLower(n.text()) {
	case "true", "1", "on", "yes":
		return true
	case "false", "0", "off", "no":
		return false
	}
	if n != nil {
		r.unreadable(n, "true or false")
	}
	return fallback
}

var examples = map[int]string{4: "192.0.2.1", 6: "2001:db8::1"}

func isVersion(a netip.Addr, version int) bool {
	if version == 4 {
		return a.Is4()
	}
	return a.Is6() && !a.Is4In6() && a.Zone() == ""
}

// address returns the unspecified address of the IP version for a key that is absent or at fault.
func (r *Result) address(n *node, version int) netip.Addr {
	a, _ := netip.ParseAddr(n.text())
	if isVersion(a, version) {
		return a
	}
	if n != nil {
		r.unreadable(n, "an IPv"+strconv.Itoa(version)+" address, such as "+examples[version])
	}
	if version == 4 {
		return netip.IPv4Unspecified()
	}
	return netip.IPv6Unspecified()
}

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

// parsePrefix takes an address for the prefix that holds only it.
func parsePrefix(text string) netip.Prefix {
	if a, err := netip.ParseAddr(text); err == nil && a.Zone() == "" {
		return single(a)
	}
	p, _ := netip.ParsePrefix(text)
	return p
}

func (r *Result) prefix(n *node, version int) netip.Prefix {
	p := parsePrefix(n.text())
	if n != nil && !isVersion(p.Addr(), version) {
		r.unreadable(n, "an IPv"+strconv.Itoa(version)+" prefix, such as "+examples[version]+"/32")
		return netip.Prefix{}
	}
	return p
}

// network is prefix without its host bits.
func (r *Result) network(n *node, version int) netip.Prefix {
	p := r.prefix(n, version)
	if p != p.Masked() {
		r.note(n.line, "%s has host bits set, and becomes %s; check that this is what was meant", p, p.Masked())
	}
	return p.Masked()
}

func (r *Result) mac(n *node) (mac model.MAC) {
	if n != nil && mac.UnmarshalText([]byte(n.value)) != nil {
		r.note(n.line, "%.40q is no unicast MAC address, and is left out; the link needs another", n.value)
	}
	return mac
}

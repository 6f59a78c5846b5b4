// Package bindings is the subscribers of 4over6 and lw4o6 domains, as imports and the store have them.
package bindings

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"strconv"
	"time"

	"softwired/internal/api"
	"softwired/internal/config/bindingfile"
	"softwired/rules"
)

// A Source is who made a binding. The numbers are stored.
type Source uint8

// The sources.
const (
	FromConfig Source = iota
	FromAPI
	FromImport
	FromDHCP
)

// Sources are the names of the sources.
var Sources = []string{"config", "api", "import", "dhcp"}

func (s Source) String() string { return Sources[s] }

// A Record is a binding, and how it came about.
type Record struct {
	rules.Binding
	Domain  string
	Source  Source
	Expires int64 // in Unix seconds; 0 for never
	Client  Client

	Customer string // the operator's own name for it; may be empty
}

// OfConfig returns the record of one of a table's bindings, as if its config had made it.
func OfConfig(t *rules.Table, b *rules.Bound) Record {
	d := &t.Domains()[b.Domain]
	return Record{Binding: b.Binding, Domain: d.Name, Customer: d.Customers.Of(&b.Binding)}
}

// AddressIn returns the IPv6 address that a CE makes for a binding from its prefix (RFC 7596, 5.1).
// A prefix that is one address is that address.
func AddressIn(p netip.Prefix, b *rules.Binding) [16]byte {
	address := p.Masked().Addr().As16()
	iid := [16]byte{10: b.IPv4[0], b.IPv4[1], b.IPv4[2], b.IPv4[3], byte(b.PSID >> 8), byte(b.PSID)}
	for i := range address {
		address[i] |= iid[i] & (0xff >> max(p.Bits()-8*i, 0))
	}
	return address
}

// A Client is how a DHCP server tells whose a lease is: hashes of a hardware address and of a
// client identifier, each 0 if there was none.
type Client struct{ Hardware, ID uint64 }

// Is reports whether a DHCP server takes two clients for one: by identifier, or where either lacks one,
// by hardware address (RFC 2131, 4.2).
func (c Client) Is(other Client) bool {
	if c.ID != 0 && other.ID != 0 {
		return c.ID == other.ID
	}
	return c.Hardware == other.Hardware
}

const clientFormat = "h%016x-i%016x" // with letters, so that no spreadsheet takes it for a number

// A Key is a binding's address and ports. Keys sort as tables list bindings.
type Key [7]byte

// KeyOf returns b's key.
func KeyOf(b *rules.Binding) Key {
	aligned := b.PSID << (16 - min(b.PSIDLength, 16))
	return Key{b.IPv4[0], b.IPv4[1], b.IPv4[2], b.IPv4[3], byte(aligned >> 8), byte(aligned), b.PSIDLength}
}

// Compare orders bindings by their keys.
func Compare(a, b *rules.Binding) int {
	order := func(b *rules.Binding) uint64 {
		aligned := b.PSID << (16 - min(b.PSIDLength, 16))
		return uint64(binary.BigEndian.Uint32(b.IPv4[:]))<<32 | uint64(aligned)<<8 | uint64(b.PSIDLength)
	}
	return cmp.Compare(order(a), order(b))
}

// Binding returns a binding with just the address and ports.
func (k Key) Binding() rules.Binding {
	return rules.Binding{
		IPv4: [4]byte(k[:]), PSID: (uint16(k[4])<<8 | uint16(k[5])) >> (16 - min(k[6], 16)), PSIDLength: k[6],
	}
}

func (k Key) String() string {
	if b := k.Binding(); b.PSIDLength > 0 {
		return fmt.Sprintf("psid %d/%d of %s", b.PSID, b.PSIDLength, netip.AddrFrom4(b.IPv4))
	}
	return netip.AddrFrom4([4]byte(k[:])).String()
}

// Row restates r for people and programs.
func (r *Record) Row() api.Binding {
	row := api.Binding{
		Domain: r.Domain, IPv4: netip.AddrFrom4(r.IPv4).String(), PSID: int(r.PSID), PSIDLength: int(r.PSIDLength),
		IPv6: netip.AddrFrom16(r.IPv6).String(), Source: r.Source.String(), Customer: r.Customer,
	}
	if r.BRAddress != [16]byte{} {
		row.BRAddress = netip.AddrFrom16(r.BRAddress).String()
	}
	if r.Client != (Client{}) {
		row.Client = fmt.Sprintf(clientFormat, r.Client.Hardware, r.Client.ID)
	}
	if r.Expires != 0 {
		row.Expires = new(time.Unix(r.Expires, 0).UTC())
	}
	return row
}

// Parse checks a binding's addresses and numbers, as those of a file are checked.
func Parse(r *api.Binding) (rules.Binding, error) {
	return bindingfile.ParseFields(
		[...]string{r.IPv4, strconv.Itoa(r.PSID), strconv.Itoa(r.PSIDLength), r.IPv6, r.BRAddress})
}

// When says when a change was made, in the history's stamps. The zero When is now.
type When struct {
	At       int64
	Earliest int64 // if it is known only to have been between this and At
}

// A Change adds a record, or removes the one with its key.
type Change struct {
	Record
	Removal string // why; empty for an addition
	When    When

	// Subscriber is a hash of the prefix against whose limit a new lease counts. It is 0 for any other change.
	Subscriber uint16
}

// Changes are changes that are made as they are needed, since an import has millions.
type Changes struct {
	Len int
	At  func(i int) Change
}

// These returns a few changes.
func These(all ...Change) Changes { return Changes{len(all), func(i int) Change { return all[i] }} }

// Concat returns all the changes, in order.
func Concat(parts []Changes) Changes {
	if len(parts) == 1 {
		return parts[0]
	}
	var all []Change
	for _, part := range parts {
		for i := range part.Len {
			all = append(all, part.At(i))
		}
	}
	return These(all...)
}

package pktio

import (
	"regexp"
	"strings"
)

var pciAddress = regexp.MustCompile(`^([[:xdigit:]]{4,}:)?[[:xdigit:]]{2}:[[:xdigit:]]{2}\.[0-7]$`)

// DeviceName returns the one name of the device that spec describes, and whether it is on the PCI bus.
func DeviceName(spec string) (name string, pci bool) {
	name, _, _ = strings.Cut(spec, ",")
	m := pciAddress.FindStringSubmatch(name)
	switch {
	case m == nil:
		return name, false
	case m[1] == "":
		name = "0000:" + name
	}
	return strings.ToLower(name), true
}

// A Bond is how several devices act as one.
type Bond string

// The kinds of bond.
const (
	LACP         Bond = "lacp"
	ActiveBackup Bond = "active-backup"
)

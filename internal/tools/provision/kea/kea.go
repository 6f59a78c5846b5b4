// Package kea writes and reads the part of a config of Kea's that says which prefix and options a home gets.
package kea

import (
	"encoding/json"
	"fmt"
	"io"
)

// A Scope is any level of a config that can have options.
type Scope struct {
	Options []Option `json:"option-data,omitempty"`

	// The classes that a client must be in, or is tested for, by the names of several versions of Kea.
	Class      string   `json:"client-class,omitempty"`
	Classes    []string `json:"client-classes,omitempty"`
	Required   []string `json:"require-client-classes,omitempty"`
	Additional []string `json:"evaluate-additional-classes,omitempty"`
}

// A Server is the value of Dhcp6, or of Dhcp4.
type Server struct {
	Interfaces *Interfaces `json:"interfaces-config,omitempty"`
	Options    []Option    `json:"option-data,omitempty"`
	Classes    []Class     `json:"client-classes,omitempty"`
	Networks   []Network   `json:"shared-networks,omitempty"`
	Subnets    []Subnet    `json:"subnet6,omitempty"`
	Subnets4   []Subnet    `json:"subnet4,omitempty"`

	Reservations []Reservation `json:"reservations,omitempty"`

	// A server that has any of these keeps part of its config in a database.
	HostsDatabase  json.RawMessage `json:"hosts-database,omitempty"`
	HostsDatabases json.RawMessage `json:"hosts-databases,omitempty"`
	ConfigControl  json.RawMessage `json:"config-control,omitempty"`
}

// Interfaces are those on which a server listens.
type Interfaces struct {
	Names []string `json:"interfaces"`
}

// A Class is a kind of client.
type Class struct {
	Name string `json:"name"`
	Scope
}

// A Network is subnets that share a link.
type Network struct {
	Name string `json:"name"`
	Scope
	Subnets []Subnet `json:"subnet6"`
}

// A Subnet is one link.
type Subnet struct {
	ID        int    `json:"id"`
	Subnet    string `json:"subnet"`
	Interface string `json:"interface,omitempty"`
	Scope
	Pools        []Pool        `json:"pd-pools,omitempty"`
	Reservations []Reservation `json:"reservations,omitempty"`
}

// A Pool is prefixes to delegate.
type Pool struct {
	Prefix          string `json:"prefix"`
	Length          int    `json:"prefix-len"`
	DelegatedLength int    `json:"delegated-len"`
	Scope
}

// A Reservation is what one client gets.
type Reservation struct {
	DUID     string   `json:"duid,omitempty"`
	MAC      string   `json:"hw-address,omitempty"`
	Prefixes []string `json:"prefixes"`
	Scope
}

// Write writes the config of kea-dhcp6, or if it has IPv4 subnets, of kea-dhcp4. The first line opens the server's
// settings, so that more can be put in after it.
func (s *Server) Write(out io.Writer) error {
	name := "Dhcp6"
	if s.Subnets4 != nil {
		name = "Dhcp4"
	}
	text, err := json.MarshalIndent(s, "", "  ")
	if err == nil {
		_, err = fmt.Fprintf(out, "{%q: %s}\n", name, text)
	}
	return err
}

package config

import (
	"reflect"
	"slices"
	"strings"

	"softwired/internal/config/model"
	"softwired/rules"
)

// modeKeys are the keys that one mode has, beyond those of every domain.
type modeKeys struct {
	mode   rules.Mode
	domain []string
	member []string // of each rule or binding
	iids   []string // the values of iid; the first is the default
}

var (
	prefixKeys  = []string{"ipv4_prefix", "ipv6_prefix"}
	mapKeys     = with(prefixKeys, "ea_length", "psid_offset", "psid", "psid_length")
	viaKeys     = with(prefixKeys, "ce_prefix_length", "suffix", "suffix_length")
	fourRDKeys  = with(viaKeys, "aftr_prefix")
	diviKeys    = with(prefixKeys, "sharing_ratio", "contiguous_ports")
	bindingKeys = []string{"ipv4", "ipv6", "br_address", "customer"}
	boundKeys   = []string{"br_address", "bindings_file", "allowed_sources", "ipv4_pools", "dhcp", "binding"}
	fourRDIIDs  = []string{"standard", "plain"}

	modes = []modeKeys{
		{rules.MAPT, []string{"dmr", "iid", "rule"}, mapKeys, []string{"standard", "ipv4"}},
		{rules.MAPE, []string{"br_address", "iid", "rule"}, mapKeys, []string{"standard", "legacy", "ipv4"}},
		{rules.FourViaSix, []string{"dmr", "iid", "rule"}, viaKeys, fourRDIIDs},
		{rules.FourRDT, []string{"aftr_prefix", "iid", "rule"}, fourRDKeys, fourRDIIDs},
		{rules.FourRDE, []string{"aftr_prefix", "iid", "rule"}, fourRDKeys, fourRDIIDs},
		{rules.DIVIPD, []string{"dmr", "rule"}, diviKeys, nil},
		{rules.DIVIPDE, []string{"br_address", "rule"}, diviKeys, nil},
		{rules.FourOverSix, boundKeys, bindingKeys, nil},
		{rules.LW4o6, with(boundKeys, "psid_offset"), with(bindingKeys, "psid", "psid_length"), nil},
		{rules.SAM, []string{"br_address", "rule"}, []string{"global_prefix", "transit_prefix"}, nil},
		{rules.SixRD, []string{"br_address", "rule"}, prefixKeys, nil},
		{rules.SIIT, []string{"dmr", "rule"}, prefixKeys, nil},
	}
)

// everyDomain are the keys of a domain that belong to no mode in particular.
var everyDomain = slices.DeleteFunc(model.NamesOf(reflect.TypeFor[model.Domain]()), func(key string) bool {
	return slices.ContainsFunc(modes, func(m modeKeys) bool { return slices.Contains(m.domain, key) })
})

func with(keys []string, more ...string) []string { return slices.Concat(keys, more) }

func domainKeys(m *modeKeys) []string { return with(everyDomain, m.domain...) }
func memberKeys(m *modeKeys) []string { return m.member }

// keysOfMode returns nil, and notes a fault, if there is no such mode.
func (p place) keysOfMode(mode rules.Mode) *modeKeys {
	var names []string
	for i := range modes {
		if modes[i].mode == mode {
			return &modes[i]
		}
		names = append(names, string(modes[i].mode))
	}
	p.require(mode != "", "mode", `"map-t"`)
	p.fail("mode", "there is no mode %.40q; use one of %s", mode, strings.Join(names, ", "))
	return nil
}

// refuseKey notes that a mode lacks a key, and says so if other modes have it. An empty key is no fault.
func (p place) refuseKey(key string, m *modeKeys, keysOf func(*modeKeys) []string) {
	if key == "" {
		return
	}
	var owners []string
	for i := range modes {
		if slices.Contains(keysOf(&modes[i]), key) {
			owners = append(owners, string(modes[i].mode))
		}
	}
	if len(owners) > 0 {
		p.fail(key, "%s is not a key of mode %s, but of %s; remove it or change the mode",
			key, m.mode, strings.Join(owners, ", "))
	}
	p.fail(key, "unknown key %q; %s", key, suggest(key, keysOf(m)))
}

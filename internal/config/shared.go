package config

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"reflect"
	"slices"

	"softwired/internal/config/model"
	"softwired/internal/store/state"
)

// A Shared is the part of a config that a fleet has in common: its domains, filters and limits.
type Shared struct {
	JSON   []byte // as etcd and state_dir have it
	Digest string // of that
	model  *model.Config
}

func sharesConfig(m *model.Config) bool {
	return m.Cluster != nil && model.Or(m.Cluster.SharedConfig, false)
}

// SharedPart returns the domains, filters and limits of a model.
func SharedPart(m *model.Config) *model.Config {
	return &model.Config{Domains: slices.Clone(m.Domains), Filters: m.Filters, Limits: m.Limits}
}

// checkNothingShared refuses a file that has tables which the fleet's would replace.
func checkNothingShared(m *model.Config) error {
	top := topPlace()
	if key := model.FirstOther(SharedPart(m), nil); key != "" && sharesConfig(m) {
		top.inTable("cluster").fail("shared_config", "with shared_config, each %s table comes from the fleet; "+
			"move the domains, filters and limits to a file for softwired fleet apply", key)
	}
	return top.err()
}

// ParseShared checks the text of a config, and returns its shared part. ignored names what else it has.
func ParseShared(path, text string) (s *Shared, ignored []string, err error) {
	whole, err := Decode(text)
	if err != nil {
		return nil, nil, locate(path, text, err)
	}
	m := SharedPart(whole)
	for _, key := range model.Differing(whole, m) {
		ignored = append(ignored, "["+key.Name+"]")
	}
	hasAddress := func(d model.Domain) bool { return d.DHCP != nil && d.DHCP.RelayAddress.IsValid() }
	if slices.ContainsFunc(m.Domains, hasAddress) {
		ignored = append(ignored, "relay_address")
	}
	if s, err = checkedShared(path, m); err != nil {
		return nil, nil, locate(path, text, err)
	}
	return s, ignored, nil
}

func checkedShared(path string, m *model.Config) (*Shared, error) {
	setRelayAddress(m, netip.Addr{})
	if err := checkShared(path, m); err != nil {
		return nil, err
	}
	encoded, _ := json.Marshal(m) // numbers and text cannot fail
	return newShared(encoded, m), nil
}

// checkShared finds the mistakes that any relay would find. It stands in a relay that has room for everything.
func checkShared(path string, shared *model.Config) error {
	m := SharedPart(shared)
	m.Ports = model.Ports{Internet: &model.Link{MTU: new(MaxMTU)}, Access: &model.Link{MTU: new(MaxMTU)}}
	setRelayAddress(m, netip.AddrFrom4([4]byte{127, 0, 0, 1}))
	if err := refuseFiles(m); err != nil {
		return err
	}
	if err := Validate(m); err != nil {
		return err
	}
	_, err := Compile(path, m, nil)
	return err
}

func refuseFiles(m *model.Config) error {
	list := topPlace().inList("domain")
	for i, d := range m.Domains {
		if d.BindingsFile != "" {
			list.item(i).named("domain", d.Name).fail("bindings_file", "a fleet shares no files; "+
				"remove bindings_file, and send the file with softwired binding import --replace")
		}
	}
	return list.err()
}

// setRelayAddress gives an address to each domain that has DHCP servers, and reports whether there is any.
func setRelayAddress(m *model.Config, address netip.Addr) (isNeeded bool) {
	for i := range m.Domains {
		if d := &m.Domains[i]; d.DHCP != nil && len(d.DHCP.Servers) > 0 {
			d.DHCP = new(*d.DHCP)
			d.DHCP.RelayAddress = address
			isNeeded = true
		}
	}
	return isNeeded
}

func newShared(encoded []byte, m *model.Config) *Shared {
	return &Shared{JSON: encoded, Digest: state.Digest(encoded), model: m}
}

// ParseSharedJSON is ParseShared for the same tables in JSON.
func ParseSharedJSON(path string, text []byte) (*Shared, error) {
	m, err := decodeJSON(text)
	if err != nil {
		return nil, err
	}
	s, err := checkedShared(path, m)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return s, nil
}

// DecodeShared reads the JSON of one that is stored. An earlier release took an empty list for none, and stored it.
func DecodeShared(encoded []byte) (*Shared, error) {
	m, err := decodeJSON(encoded)
	if err != nil {
		return nil, err
	}
	model.DropEmptyLists(reflect.ValueOf(m).Elem())
	return newShared(encoded, m), refuseFiles(m)
}

func decodeJSON(text []byte) (*model.Config, error) {
	var m model.Config
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields() // to pass over a later release's key could map a subscriber wrongly
	if err := decoder.Decode(&m); err != nil || decoder.More() {
		return nil, fmt.Errorf("the shared config cannot be read (%.200w)", cmp.Or(err, errors.New("more follows it")))
	}
	if key := model.FirstOther(&m, []string{"domain", "filter", "limits"}); key != "" || len(m.Domains) == 0 {
		return nil, errors.New("a shared config must have domains, and besides them only filters and limits")
	}
	return &m, nil
}

// readCopy returns nil if there is none, or if this user may not read it.
func readCopy(stateDir string) (*Shared, error) {
	db, err := state.Open(stateDir)
	if errors.Is(err, fs.ErrPermission) {
		return nil, nil
	}
	var stored state.SharedConfig
	if err == nil {
		err = db.Get(state.Shared, &stored)
	}
	if err != nil || stored.Digest == "" {
		return nil, err
	}
	var encoded []byte
	if err := db.Get(state.Blob(stored.Digest), &encoded); err != nil {
		return nil, err
	}
	return DecodeShared(encoded)
}

// WithShared returns the config with the domains, filters and limits of a fleet.
func (c *Config) WithShared(s *Shared) (*Config, error) {
	m := *c.Model
	m.Domains = slices.Clone(s.model.Domains)
	m.Filters = s.model.Filters
	m.Limits = s.model.Limits
	if setRelayAddress(&m, m.Cluster.DHCPRelayAddress) && !m.Cluster.DHCPRelayAddress.IsValid() {
		return nil, fmt.Errorf("%s: the shared config has DHCP servers; add dhcp_relay_address to [cluster], "+
			"and restart the relay", c.Path)
	}
	err := Validate(&m)
	var next *Config
	if err == nil {
		next, err = Compile(c.Path, &m, nil)
	}
	if err != nil {
		return nil, fmt.Errorf("%s, with the shared config: %w", c.Path, err)
	}
	next.Shared = s
	return next, nil
}

// Own returns the part of the model that is in the relay's own file.
func (c *Config) Own() *model.Config {
	m := *c.Model
	if c.SharesConfig {
		m.Domains = nil
		m.Filters = nil
		m.Limits = model.Limits{}
	}
	return &m
}

// Earlier returns what Own and Files once were, as a config that can take this one's place without a restart.
func (c *Config) Earlier(own *model.Config, files map[string][]byte) (*Config, error) {
	m := model.WithRestartKeys(own, c.Model)
	if c.SharesConfig || len(m.Domains) == 0 { // it has joined or left a fleet since
		current := c.Own()
		m.Domains = current.Domains
		m.Filters = current.Filters
		m.Limits = current.Limits
		files = c.Files
	}
	earlier, err := Compile(c.Path, m, files)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", c.Path, err)
	}
	clear(earlier.Unended)
	if c.Shared != nil {
		return earlier.WithShared(c.Shared)
	}
	return earlier, nil
}

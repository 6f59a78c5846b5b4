package config

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"softwired/internal/config/bindingfile"
	"softwired/internal/config/model"
	"softwired/internal/sys/textfile"
	"softwired/pktio"
	"softwired/rules"
)

const (
	defaultStateDir   = "/var/lib/softwired"
	defaultRouteTable = 464
	defaultHistory    = model.Duration(180 * model.Day)
	defaultEtcdPrefix = "/softwired"
	defaultSampleRate = 4096
)

// Compile makes a valid model ready to run: it fills in defaults, reads the binding files, and builds the table.
// Relative file names start at the folder of path. If files is not nil, it becomes the config's Files: what it has is
// used in place of the disk, and what is read from the disk is added to it.
func Compile(path string, m *model.Config, files map[string][]byte) (*Config, error) {
	c := &Config{Path: path, Model: m, Files: files, Unended: map[string]rules.Binding{}}
	c.compileSettings()
	const longestSocket = 107
	if len(c.Socket) > longestSocket {
		p := topPlace().inTable("management")
		p.fail("socket", "socket has %d bytes, and the kernel takes %d; use a shorter path",
			len(c.Socket), longestSocket)
		return nil, p.err()
	}
	domains, err := c.compileDomains()
	if err != nil {
		return nil, err
	}
	if c.CE != nil && !c.CE.complete(domains) {
		c.Table, _ = rules.Build(nil)
		c.Domains = domains
		return c, nil
	}
	c.Table, err = rules.Build(domains, c.ownAddresses()...)
	var refusal *rules.Error
	if errors.As(err, &refusal) {
		return nil, faultOf(refusal, &domains[refusal.Domain])
	}
	c.Domains = c.Table.Domains()
	c.Summaries = c.Table.Summaries()
	return c, c.checkMTUs()
}

// resolve returns a file's name, taking a relative one to start at the config. An empty name stays empty.
func resolve(configPath, name string) string {
	if name == "" || filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(filepath.Dir(configPath), name)
}

func socketPath(configPath, socket string, isCE bool) string {
	if isCE {
		return cmp.Or(resolve(configPath, socket), DefaultCESocket)
	}
	return cmp.Or(resolve(configPath, socket), DefaultSocket)
}

func stateDirOf(configPath string, m *model.Config) string {
	return cmp.Or(resolve(configPath, m.Management.StateDir), defaultStateDir)
}

// compileSettings compiles all but the domains.
func (c *Config) compileSettings() {
	m := c.Model
	c.Lcores = m.DPDK.Lcores
	c.EALArgs = m.DPDK.EALArgs
	c.IdleSleep = time.Duration(m.DPDK.IdleSleep)

	c.Socket = socketPath(c.Path, m.Management.Socket, m.CE != nil)
	c.Metrics = m.Management.Metrics
	c.StateDir = stateDirOf(c.Path, m)
	c.RouteTable = model.Or(m.Management.RouteTable, defaultRouteTable)
	c.History = time.Duration(model.Or(m.Management.History, defaultHistory))

	if m.Cluster != nil {
		host, _ := os.Hostname()
		c.Cluster = model.Cluster{
			Name:     cmp.Or(m.Cluster.Name, host, "relay"),
			Etcd:     m.Cluster.Etcd,
			Prefix:   strings.TrimSuffix(cmp.Or(m.Cluster.Prefix, defaultEtcdPrefix), "/") + "/",
			CAFile:   resolve(c.Path, m.Cluster.CAFile),
			CertFile: resolve(c.Path, m.Cluster.CertFile),
			KeyFile:  resolve(c.Path, m.Cluster.KeyFile),
		}
		c.SharesConfig = sharesConfig(m)
	}
	if m.API != nil {
		c.API = compileAPI(c.Path, *m.API)
	}
	if m.CE != nil {
		c.CE = compileCE(m.CE)
	}
	for _, l := range linksOf(m) {
		c.Links = append(c.Links, l.compile())
	}
	for i := range m.Filters {
		c.Filters = append(c.Filters, compileFilter(&m.Filters[i]))
	}
	c.Limits = compileLimits(&m.Limits)
	if m.PortUsage != nil {
		c.PortUsagePeriod = time.Duration(model.Or(m.PortUsage.Period, model.Duration(time.Minute)))
	}
	if m.SFlow != nil {
		c.SFlow = SFlow{m.SFlow.Collector, model.Or(m.SFlow.SampleRate, defaultSampleRate)}
	}
}

func (c *Config) compileDomains() ([]rules.Domain, error) {
	domains := make([]rules.Domain, len(c.Model.Domains))
	room := bindingfile.MaxCount
	for i := range domains {
		d := c.Model.Domains[i].Compile()
		d.Name = cmp.Or(d.Name, string(d.Mode)) // a CE's domain needs no name
		d.BindingsFile = resolve(c.Path, d.BindingsFile)
		if d.BindingsFile != "" {
			if err := c.readBindings(c.Model.Domains[i].BindingsFile, &d, room); err != nil {
				return nil, fmt.Errorf("domain %q: %w", d.Name, err)
			}
		}
		if d.DHCP.On() && len(d.AllowedSources) == 0 {
			c.Warnings = append(c.Warnings, fmt.Sprintf("domain %q has no allowed_sources, so it gives no new lease, "+
				"and only renews those that it has; list your subscribers' prefixes there", d.Name))
		}
		room -= len(d.Bindings)
		domains[i] = d
	}
	return domains, nil
}

// readBindings adds those of a domain's file, which may then have most.
func (c *Config) readBindings(name string, d *rules.Domain, most int) error {
	read := func(text io.Reader) error {
		warning, isUnended, err := bindingfile.ReadInto(d, text, most)
		if warning != "" {
			c.Warnings = append(c.Warnings, fmt.Sprintf("domain %q: %s", d.Name, warning))
		}
		if isUnended {
			c.markUnended(d)
		}
		return err
	}
	if packed := c.Files[name]; packed != nil {
		text, err := gzip.NewReader(bytes.NewReader(packed))
		if err != nil {
			return err
		}
		return read(text)
	}
	file, err := os.Open(d.BindingsFile)
	if err == nil {
		defer file.Close()
		d.Bindings, err = bindingfile.Reserve(d.Bindings, file, most)
	}
	if err != nil {
		return textfile.Explain(d.BindingsFile, err)
	}
	if c.Files == nil {
		return read(file)
	}
	var packed bytes.Buffer
	packer, _ := gzip.NewWriterLevel(&packed, gzip.BestSpeed)
	err = read(io.TeeReader(file, packer))
	_ = packer.Close() // memory takes anything
	c.Files[name] = packed.Bytes()
	return err
}

func (c *Config) markUnended(d *rules.Domain) {
	c.Unended[d.Name] = rules.Binding{}
	if n := len(d.Bindings); n > 0 {
		c.Unended[d.Name] = d.Bindings[n-1]
	}
}

// MarkUnended notes that the config's own text has no final line end. Its last domain may then lack bindings.
func (c *Config) MarkUnended() {
	if n := len(c.Model.Domains); n > 0 && c.Domains[n-1].Mode.HasBindings() && c.Domains[n-1].BindingsFile == "" {
		c.markUnended(new(c.Model.Domains[n-1].Compile()))
	}
}

// ownAddresses returns the addresses that the links have or hear, which nothing is forwarded to.
func (c *Config) ownAddresses() (own []netip.Addr) {
	for _, l := range c.Links {
		for _, a := range []netip.Addr{l.IPv4, l.IPv6} {
			if a.IsValid() {
				own = append(own, a)
			}
		}
		own = append(own, broadcastsOf(netip.PrefixFrom(l.IPv4, l.IPv4Length))...)
	}
	return own
}

// broadcastsOf returns the last address of an IPv4 subnet and the first, which old hosts take for a broadcast too.
func broadcastsOf(subnet netip.Prefix) []netip.Addr {
	const smallest = 30 // a /31 has none (RFC 3021)
	if !subnet.IsValid() || subnet.Bits() > smallest {
		return nil
	}
	first := subnet.Masked().Addr()
	last := rules.AddrFrom(first)
	last.Lo |= 1<<(32-subnet.Bits()) - 1
	return []netip.Addr{first, last.IP()}
}

// faultOf places what the table refused. A problem with one key starts with that key's name.
func faultOf(refusal *rules.Error, domain *rules.Domain) error {
	id := fmt.Sprintf("domain[%d]", refusal.Domain)
	switch {
	case refusal.Rule > 0:
		id += fmt.Sprintf(".rule[%d]", refusal.Rule-1)
	case refusal.Binding > 0 && domain.Bindings[refusal.Binding-1].Line > 0:
		return refusal // it names its line in the bindings_file
	case refusal.Binding > 0:
		id += fmt.Sprintf(".binding[%d]", refusal.Binding-1)
	}
	key, _, _ := strings.Cut(refusal.Problem, " ")
	return &fault{id: id, key: key, place: refusal.Place, problem: refusal.Problem}
}

// checkMTUs checks that each domain's packets fit the links that they cross.
func (c *Config) checkMTUs() error {
	const minIPv4Tunnel = 576
	list := topPlace().inList("domain")
	accessMTU := c.MTU(pktio.Access)
	internetMTU := c.MTU(pktio.Internet)
	for _, path := range c.Table.Paths()[1:] {
		d := &c.Domains[path.Domain]
		p := list.item(path.Domain).named("domain", d.Name)
		least := minIPv6MTU
		if !path.Translates && path.Relay.Is4() {
			least = minIPv4Tunnel
		}
		switch mtu := cmp.Or(d.MTU, accessMTU); {
		case mtu > accessMTU:
			p.fail("mtu", "mtu %d is more than the access port's %d; lower it, or raise the port's", mtu, accessMTU)
		case mtu < least:
			p.fail("mtu", "an mtu of %d is too small for mode %s; use %d or more", mtu, d.Mode, least)
		case path.Inner6 && internetMTU < minIPv6MTU:
			p.fail("mode", "mode %s sends IPv6 to the internet port, whose mtu is %d; raise that to %d or more",
				d.Mode, internetMTU, minIPv6MTU)
		}
	}
	return list.err()
}

// Package config reads the relay's TOML file. Every error names the file, the place and the fix.
package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"softwired/internal/bindings/cluster"
	"softwired/internal/textfile"
	"softwired/relay"
	"softwired/rules"
)

// DefaultSocket is where the management socket is unless the config says otherwise.
const DefaultSocket = "/run/softwired/softwired.sock"

// A Config is a checked config file, with its table built.
type Config struct {
	Path string

	Lcores    []int // empty: the last core
	EALArgs   []string
	IdleSleep time.Duration // 0: workers never sleep

	Socket   string
	Metrics  string
	StateDir string
	History  time.Duration // 0: none is kept

	RouteTable int // the kernel's table that gets the relay's prefixes, for BIRD
	Cluster    cluster.Options

	CE *CE // nil for a relay

	Filters []relay.PacketFilter
	Limits  relay.Limits
	SFlow   SFlow

	Links     []Link
	Table     *rules.Table
	Domains   []rules.Domain // the table's
	Summaries []rules.Summary

	EmptyFiles []string // each bindings_file that lacks even a header
}

// Load reads and checks a config.
func Load(path string) (*Config, error) {
	text, err := ReadText(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, text)
}

// SocketOf returns the management socket that a config names. The rest of it may be wrong, as it is when
// a command is most needed.
func SocketOf(path string) (string, error) {
	text, err := ReadText(path)
	if err != nil {
		return "", err
	}
	top, err := open(path, text)
	if err != nil {
		return "", err
	}
	socket := DefaultSocket
	if top.has("ce") {
		socket = DefaultCESocket
	}
	return top.table("management").path("socket", socket), top.doc.err
}

func open(path, text string) (top section, err error) {
	if err = checkLimits(text); err == nil {
		top.values, err = decode(text)
	}
	if top.doc = (&document{path: path, text: text}); err != nil {
		return top, fmt.Errorf("%s: %w", path, err)
	}
	return top, nil
}

// ReadText returns the text of a config, in UTF-8.
func ReadText(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", textfile.Explain(path, err)
	}
	defer file.Close()
	var raw bytes.Buffer
	if info, err := file.Stat(); err == nil {
		raw.Grow(int(min(info.Size(), maxSize)) + bytes.MinRead)
	}
	_, err = raw.ReadFrom(io.LimitReader(file, maxSize+1))
	text := raw.Bytes()
	if err != nil {
		return "", textfile.Explain(path, err)
	}
	if len(text) > maxSize {
		return "", fmt.Errorf("%s: it is larger than %d MiB; move bindings to a bindings_file", path, maxSize>>20)
	}
	if err := textfile.CheckCodePage(text); err != nil {
		return "", textfile.Explain(path, err)
	}
	var decoded strings.Builder
	decoded.Grow(len(text))
	_, _ = io.Copy(&decoded, textfile.Decode(&raw)) // it takes any bytes
	return decoded.String(), nil
}

// Parse checks the text of a config. path names it in errors, and anchors its relative paths.
func Parse(path, text string) (*Config, error) {
	top, err := open(path, text)
	if err != nil {
		return nil, err
	}
	doc := top.doc
	top.allow([]string{"dpdk", "management", "cluster", "ce", "port", "link", "domain", "filter", "limits", "sflow"})
	c := &Config{Path: path}
	c.CE = readCE(top.table("ce"))
	c.readDPDK(top.table("dpdk"))
	c.readManagement(top.table("management"))
	c.Cluster = readCluster(top.table("cluster"))
	c.readLinks(top.table("port"), top.tables("link"))
	c.Filters, c.Limits, c.SFlow = readFilters(top.tables("filter")), readLimits(top.table("limits")), readSFlow(top.table("sflow"))
	sections := top.tables("domain")
	if len(sections) == 0 {
		top.fail("", "there is no [[domain]]; add one with a name, a mode and its rules")
	}
	domains := make([]rules.Domain, len(sections))
	for i, s := range sections {
		domains[i] = c.readDomain(s)
	}
	if c.CE != nil && len(domains) > 0 {
		c.CE.checkSource(top.table("ce"), &domains[0])
	}
	if doc.err != nil {
		return nil, doc.err
	}

	if c.CE != nil && !c.CE.complete(domains) {
		c.Table, _ = rules.Build(nil)
		c.Domains = domains
		return c, nil
	}

	var own []netip.Addr
	for _, l := range c.Links {
		own = append(own, l.IPv4, l.IPv6)
	}
	own = slices.DeleteFunc(own, func(a netip.Addr) bool { return !a.IsValid() })
	table, err := rules.Build(domains, own...)
	var fault *rules.Error
	if errors.As(err, &fault) {
		return nil, doc.blame(fault, &domains[fault.Domain])
	}
	c.Table, c.Domains, c.Summaries = table, table.Domains(), table.Summaries()
	return c, c.checkMTUs(sections)
}

func (c *Config) readDPDK(s section) {
	s.allow([]string{"lcores", "eal_args", "idle_sleep"})
	c.Lcores, c.EALArgs = list[int64](s, "lcores", "[2, 3]", func(n int64) int { return int(n) }), s.strings("eal_args")
	for i, core := range c.Lcores {
		if core < 0 || core > 1023 {
			s.fail("lcores", "lcores has %d; use core numbers from 0 to 1023", core)
		}
		if slices.Contains(c.Lcores[:i], core) {
			s.fail("lcores", "lcores has %d twice; give each worker a core of its own", core)
		}
	}
	if s.has("lcores") && len(c.Lcores) == 0 {
		s.fail("lcores", "lcores is empty; name a core for each worker, such as [2, 3]")
	}
	c.IdleSleep = parsed(s, "idle_sleep", `a time of at most 100ms, such as "1ms"`, func(text string) (time.Duration, error) {
		d, err := time.ParseDuration(text)
		if d < 0 || d > 100*time.Millisecond {
			err = strconv.ErrRange
		}
		return d, err
	})
}

func (c *Config) readManagement(s section) {
	s.allow([]string{"socket", "metrics", "state_dir", "route_table", "history"})
	c.History = s.duration("history", 180*day, 0, 3650*day)
	socket := DefaultSocket
	if c.CE != nil {
		socket = DefaultCESocket
	}
	c.Socket, c.StateDir = s.path("socket", socket), s.path("state_dir", "/var/lib/softwired")
	const firstReserved, lastReserved = 253, 255
	if c.RouteTable = s.number("route_table", 464, 1, math.MaxInt32); c.RouteTable >= firstReserved && c.RouteTable <= lastReserved {
		s.fail("route_table", "route_table %d is one that the host routes by; use a spare one, such as 464", c.RouteTable)
	}
	const longestSocket = 107
	if len(c.Socket) > longestSocket {
		s.fail("socket", "socket has %d bytes, and the kernel takes %d; use a shorter path", len(c.Socket), longestSocket)
	}
	c.Metrics = parsed(s, "metrics", `an address and port, such as "127.0.0.1:9464"`, func(text string) (string, error) {
		_, port, err := net.SplitHostPort(text)
		if err == nil {
			_, err = strconv.ParseUint(port, 10, 16)
		}
		return text, err
	})
}

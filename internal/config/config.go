// Package config loads a relay's or a CE's config, in three steps with a model.Config between them:
//
//	Decode    turns TOML into the model
//	Validate  checks the model's values
//	Compile   fills in defaults, reads binding files and builds the table
//
// Load and Parse take all three. Their errors name the file, the place and the fix.
package config

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strings"
	"time"

	"softwired/internal/config/model"
	"softwired/internal/fleet/conn"
	"softwired/internal/textfile"
	"softwired/relay"
	"softwired/rules"
)

// DefaultSocket is where the management socket is unless the config says otherwise.
const DefaultSocket = "/run/softwired/softwired.sock"

// A Config is a checked config file, with its table built.
type Config struct {
	Path  string
	Model *model.Config // as it was written

	Lcores    model.Cores
	EALArgs   []string
	IdleSleep time.Duration // 0: workers never sleep

	Socket   string
	Metrics  string
	StateDir string
	History  time.Duration // 0: none is kept

	RouteTable int       // the kernel's table that gets the relay's prefixes, for BIRD
	API        model.API // with its files' names resolved; zero if there is none

	Cluster      conn.Options
	Name         string // of the relay, in its cluster
	SharesConfig bool
	Shared       *Shared // nil unless it shares the fleet's config, and has had one

	CE *CE // nil for a relay

	Filters []relay.PacketFilter
	Limits  relay.Limits
	SFlow   SFlow

	PortUsagePeriod time.Duration // of each regular count of subscribers' ports; 0 for none

	Links     []Link
	Table     *rules.Table
	Domains   []rules.Domain // the table's
	Summaries []rules.Summary

	EmptyFiles []string // each bindings_file that lacks even a header
	Warnings   []string // of what else those files have that cannot be used
}

// SFlow says where samples of the traffic go. The zero value sends none.
type SFlow struct {
	Collector  netip.AddrPort
	SampleRate int
}

// Load reads and checks a config.
// With shared_config, it adds the copy in state_dir, if there is one.
func Load(path string) (*Config, error) { return LoadWith(path, nil) }

// LoadWith is Load, but if a shared config is given, it is used in place of the copy.
func LoadWith(path string, shared *Shared) (*Config, error) {
	text, err := ReadText(path)
	if err != nil {
		return nil, err
	}
	c, err := Parse(path, text)
	if err != nil || !c.SharesConfig {
		return c, err
	}
	if shared == nil {
		if shared, err = readCopy(c.StateDir); shared == nil {
			return c, err
		}
	}
	return c.WithShared(shared)
}

// SocketOf returns the management socket that a config names. The rest of it may be wrong, as it is when
// a command is most needed.
func SocketOf(path string) (string, error) {
	text, err := ReadText(path)
	if err != nil {
		return "", err
	}
	values, err := parseTOML(text)
	if err != nil {
		return "", locate(path, text, err)
	}
	top := section{topPlace(), values}
	socket := top.table("management").text("socket")
	if top.err() != nil {
		return "", locate(path, text, top.err())
	}
	return socketPath(path, socket, top.has("ce")), nil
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
	m, err := Decode(text)
	if err == nil {
		err = cmp.Or(checkNothingShared(m), Validate(m))
	}
	if err != nil {
		return nil, locate(path, text, err)
	}
	c, err := Compile(path, m)
	if err != nil {
		return nil, locate(path, text, err)
	}
	return c, nil
}

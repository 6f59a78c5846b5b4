// Package config loads a relay's or a CE's config, in three steps with a model.Config between them:
//
//	Decode    turns TOML into the model
//	Validate  checks the model's values
//	Compile   fills in defaults, reads binding files and builds the table
//
// Load and Parse take all three. Their errors name the file, the place and the fix.
package config

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"softwired/internal/config/model"
	"softwired/internal/sys/textfile"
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

	Cluster      model.Cluster // with its files' names resolved, and its defaults; zero if there is none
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

	// Files has the text of each bindings_file, gzipped, by its name in the model. Only a relay keeps them.
	Files    map[string][]byte
	Warnings []string // of what it has that cannot be used
	// Unended has the last binding, or a zero one, of each domain whose bindings came from a text with no final line
	// end.
	Unended map[string]rules.Binding
}

// SFlow says where samples of the traffic go. The zero value sends none.
type SFlow struct {
	Collector  netip.AddrPort
	SampleRate int
}

// Load reads and checks a config.
// With shared_config, it adds the copy in state_dir, if there is one.
func Load(path string) (*Config, error) { return load(path, nil, nil) }

// LoadToRun is Load for a relay, which must be able to come back to the config when its files have changed.
// If a shared config is given, it is used in place of the copy.
func LoadToRun(path string, shared *Shared) (*Config, error) {
	return load(path, shared, map[string][]byte{})
}

func load(path string, shared *Shared, files map[string][]byte) (*Config, error) {
	text, err := ReadText(path)
	if err != nil {
		return nil, err
	}
	c, err := parse(path, text, files)
	if err != nil {
		return nil, err
	}
	if c.SharesConfig && shared != nil {
		return c.WithShared(shared)
	}
	return c.WithCopy()
}

// WithCopy returns a config with the fleet's that its state_dir has, if it shares that.
func (c *Config) WithCopy() (*Config, error) {
	if !c.SharesConfig {
		return c, nil
	}
	shared, err := readCopy(c.StateDir)
	if shared == nil {
		return c, err
	}
	return c.WithShared(shared)
}

// SocketOf returns the management socket that a config names. The rest of it may be wrong, as it is when
// a command is most needed.
func SocketOf(path string) (string, error) {
	socket, isCE, err := managementPath(path, "socket")
	return socketPath(path, socket, isCE), err
}

// StateDirOf returns its state_dir in the same way.
func StateDirOf(path string) (string, error) {
	dir, _, err := managementPath(path, "state_dir")
	return cmp.Or(resolve(path, dir), defaultStateDir), err
}

// managementPath returns the value of a key of [management]. In a text that is no TOML, it reads only that key's line.
func managementPath(path, key string) (value string, isCE bool, err error) {
	text, err := ReadText(path)
	if err != nil {
		return "", false, err
	}
	values, errWhole := parseTOML(text)
	if errWhole != nil {
		alone := "[management]\n"
		for _, s := range Statements(text) {
			isCE = isCE || s.Table == "ce"
			if s.Table == "management" && s.Name == key {
				alone += text[s.Start:s.End]
			}
		}
		if values, err = parseTOML(alone); err != nil {
			return "", false, locate(path, text, errWhole)
		}
	}
	management, _ := values["management"].(map[string]any)
	value, isText := cmp.Or[any](management[key], "").(string)
	if !isText {
		return "", false, fmt.Errorf(`%s: [management]: %s is %s; write a path in "quotes"`,
			path, key, show(management[key]))
	}
	return strings.TrimSpace(value), isCE || values["ce"] != nil, nil
}

// ReadText returns the text of a config, in UTF-8.
func ReadText(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", textfile.Explain(path, err)
	}
	defer file.Close()
	var text strings.Builder
	if info, err := file.Stat(); err == nil {
		text.Grow(int(min(info.Size(), maxSize)) + 1)
	}
	if _, err := io.Copy(&text, io.LimitReader(textfile.Decode(file), maxSize+1)); err != nil {
		return "", textfile.Explain(path, err)
	}
	if text.Len() > maxSize {
		return "", fmt.Errorf("%s: it is larger than %s; move bindings to a bindings_file",
			path, humanize.IBytes(maxSize))
	}
	// After a byte-order mark, stray bytes are still as they were, and the TOML library refuses them in a comment too.
	return strings.ToValidUTF8(textfile.Tidy(text.String()), "\ufffd"), nil
}

// IsUnended reports whether a text lacks a final line end, and so may have been cut off.
func IsUnended(text string) bool { return !strings.HasSuffix(text, "\n") }

// Parse checks the text of a config. path names it in errors, and anchors its relative paths.
func Parse(path, text string) (*Config, error) { return parse(path, text, nil) }

func parse(path, text string, files map[string][]byte) (*Config, error) {
	m, err := Decode(text)
	if err == nil {
		err = checkNothingShared(m)
	}
	if err == nil {
		err = Validate(m)
	}
	if err != nil {
		return nil, locate(path, text, err)
	}
	c, err := Compile(path, m, files)
	if err != nil {
		return nil, locate(path, text, err)
	}
	if IsUnended(text) {
		c.MarkUnended()
	}
	return c, nil
}

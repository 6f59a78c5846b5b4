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
	Files      map[string][]byte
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
	management, _ := values["management"].(map[string]any)
	socket, isText := cmp.Or[any](management["socket"], "").(string)
	if !isText {
		return "", fmt.Errorf(`%s: [management]: socket is %s; write a path in "quotes"`, path,
			show(management["socket"]))
	}
	return socketPath(path, strings.TrimSpace(socket), values["ce"] != nil), nil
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
	return c, nil
}

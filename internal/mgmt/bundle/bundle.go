// Package bundle writes what a maintainer needs in order to help into one archive, with no key, payload or customer.
package bundle

import (
	"archive/tar"
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/config/model"
	"softwired/internal/mgmt"
	"softwired/internal/tools/hostcheck"
)

// A Source is the relay that a bundle is about.
type Source struct {
	Relay   *mgmt.Client
	Version string // of this program
	IsLocal bool   // it is on this machine, whose files and journal are then read too
	Config  string // the path of its config, for when it cannot say that itself
}

type gatherer struct {
	Source
	ctx     context.Context
	archive *tar.Writer
	gaps    []string
	err     error
}

// Write writes a bundle as a gzipped tar. A part that cannot be had does not stop it, since a relay that is down is
// when one is needed most. It returns why each such part is missing.
func Write(ctx context.Context, out io.Writer, from Source) (gaps []string, err error) {
	zipped := gzip.NewWriter(out)
	g := &gatherer{Source: from, ctx: ctx, archive: tar.NewWriter(zipped)}
	g.add("version.txt", func() (string, error) { return "softwired " + from.Version + "\n", nil })
	var status api.Status
	g.add("status.json", func() (string, error) { return g.status(&status) })
	if status.Ports != nil {
		g.add("devices.json", func() (string, error) { return indented(status.Ports) })
	}
	g.add("metrics.txt", func() (string, error) { return g.fetch("/metrics") })
	g.add("last-hour.json", func() (string, error) { return g.fetch("/v1/overview") })
	g.add("log.txt", g.log)
	g.add("running.toml", g.runningConfig)
	if status.Cluster != nil {
		g.add("fleet.json", func() (string, error) { return g.fetch("/v1/fleet") })
	}
	if from.IsLocal {
		g.addHost(cmp.Or(status.Config, from.Config))
	}
	gaps = g.gaps
	if gaps != nil {
		g.add("missing.txt", func() (string, error) { return strings.Join(gaps, "\n") + "\n", nil })
	}
	return gaps, errors.Join(g.err, g.archive.Close(), zipped.Close())
}

func (g *gatherer) addHost(path string) {
	c, errConfig := config.Load(path)
	g.add("config.toml", func() (string, error) {
		if errConfig != nil {
			return "", errConfig
		}
		return withoutCustomers(c.Model), nil
	})
	g.add("host-check.txt", func() (text string, _ error) {
		if errConfig != nil {
			return "", errors.New("it needs the config")
		}
		for _, f := range hostcheck.Check("/sys", c) {
			text += fmt.Sprintf("%-5s %s\n", f.Level, f.Text)
		}
		return text, nil
	})
	g.add("host.txt", func() (text string, _ error) {
		for _, path := range []string{"/proc/version", "/etc/os-release", "/proc/meminfo", "/proc/cpuinfo"} {
			content, _ := os.ReadFile(path) // one that is not there is left out
			first, _, _ := strings.Cut(string(content), "\n\n")
			text += fmt.Sprintf("%s:\n%s\n\n", path, first)
		}
		return text, nil
	})
	// Only the journal has what an earlier process said as it ended.
	journal, _ := exec.CommandContext(g.ctx, "journalctl", "--quiet", "--unit=softwired", "--lines=5000").Output()
	if len(journal) > 0 {
		g.add("journal.txt", func() (string, error) { return auditLine.ReplaceAllString(string(journal), ""), nil })
	}
}

var (
	auditLine = regexp.MustCompile(`(?m)^.*\baudit\b.*\n?`)
	// A message about a name that cannot be used quotes it, and a URL may have a password.
	quotedCustomer = regexp.MustCompile(`(?m)(customer\\*"?[ :=]+\\*").*?(",?)?$`)
	password       = regexp.MustCompile(`://[^/@\s]*@`)
)

func scrub(text string) string {
	return password.ReplaceAllString(quotedCustomer.ReplaceAllString(text, "${1}(left out)${2}"), "://")
}

func (g *gatherer) add(name string, read func() (string, error)) {
	text, err := read()
	if err != nil {
		g.gaps = append(g.gaps, scrub(fmt.Sprintf("%s: %v", name, err)))
		return
	}
	text = scrub(text)
	header := &tar.Header{Name: "softwired-support/" + name, Mode: 0o600, Size: int64(len(text)), ModTime: time.Now()}
	errHeader := g.archive.WriteHeader(header)
	_, errText := io.WriteString(g.archive, text)
	g.err = cmp.Or(g.err, errHeader, errText)
}

func indented(value any) (string, error) {
	text, err := json.MarshalIndent(value, "", "  ")
	return string(text) + "\n", err
}

func (g *gatherer) fetch(path string) (string, error) {
	ctx, cancel := context.WithTimeout(g.ctx, 10*time.Second)
	defer cancel()
	body, err := g.Relay.Open(ctx, "GET", path, nil, nil)
	if err != nil {
		return "", err
	}
	defer body.Close()
	text, err := io.ReadAll(body)
	var lines bytes.Buffer
	if json.Indent(&lines, text, "", " ") == nil { // so that scrub finds each value on a line of its own
		text = lines.Bytes()
	}
	return string(text), err
}

func (g *gatherer) decode(path string, into any) error {
	text, err := g.fetch(path)
	if err != nil {
		return err
	}
	return json.Unmarshal([]byte(text), into)
}

func (g *gatherer) status(s *api.Status) (string, error) {
	if err := g.decode("/v1/status", s); err != nil {
		return "", err
	}
	for i := range s.Blocks { // people write names there
		s.Blocks[i].Reason = ""
		s.Blocks[i].By = ""
	}
	return indented(s)
}

func (g *gatherer) log() (string, error) {
	var lines []string
	err := g.decode("/v1/log", &lines)
	return strings.Join(lines, "\n") + "\n", err
}

func (g *gatherer) runningConfig() (string, error) {
	var running model.Config
	err := g.decode("/v1/fleet/config", &running)
	return withoutCustomers(&running), err
}

// withoutCustomers writes a config from its values, and so without its comments too.
func withoutCustomers(c *model.Config) string {
	for _, d := range c.Domains {
		for i := range d.Bindings {
			d.Bindings[i].Customer = ""
		}
	}
	return c.TOML()
}

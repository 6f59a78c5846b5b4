package convert

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"softwired/internal/config"
	"softwired/internal/config/model"
	"softwired/internal/sys/textfile"
	"softwired/rules"
)

// ConfigName is the name of the config that Write makes.
const ConfigName = "softwired.toml"

// Write makes the config and its binding files in a folder, all or none, and returns their paths.
// It overwrites no file.
func (r *Result) Write(dir string) (paths []string, err error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, textfile.Explain(dir, err)
	}
	create := func(name string, fill func(*bufio.Writer)) {
		if err == nil {
			path := filepath.Join(dir, name)
			if err = createFile(path, fill); err == nil {
				paths = append(paths, path)
			}
		}
	}
	for _, d := range r.domains {
		if d.list != "" {
			create(d.list, d.writeBindings)
		}
	}
	// The config comes last, so that a run that is killed leaves none that names half a file.
	if r.config.Cluster != nil {
		create(SharedName, func(out *bufio.Writer) { r.writeConfig(out, config.SharedPart(&r.config)) })
		create(ConfigName, r.writeOwnConfig)
	} else {
		create(ConfigName, func(out *bufio.Writer) { r.writeConfig(out, &r.config) })
	}
	if err == nil {
		err = r.load(dir)
	}
	if err != nil {
		for _, path := range paths {
			os.Remove(path)
		}
		return nil, err
	}
	return paths, nil
}

// load reads what was written as the relay will, which has limits that the domains alone do not show.
func (r *Result) load(dir string) error {
	_, err := config.Load(filepath.Join(dir, ConfigName))
	if err == nil && r.config.Cluster != nil {
		var text []byte
		if text, err = os.ReadFile(filepath.Join(dir, SharedName)); err == nil {
			_, _, err = config.ParseShared(SharedName, string(text))
		}
	}
	if err != nil {
		return fmt.Errorf("%s converts to a config that is refused, so nothing was written: %w", r.source, err)
	}
	return nil
}

func createFile(path string, fill func(*bufio.Writer)) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s is there already, so nothing was written; move it away, or name another folder", path)
	}
	if err != nil {
		return textfile.Explain(path, err)
	}
	out := bufio.NewWriter(file)
	fill(out)
	if err = errors.Join(out.Flush(), file.Close()); err != nil {
		os.Remove(path)
		return fmt.Errorf("%w, so nothing was written; make room, or name another folder", err)
	}
	return nil
}

func (d *domain) writeBindings(out *bufio.Writer) {
	usual := d.BRAddress.As16()
	hasOwnRelay := func(b rules.Binding) bool { return b.BRAddress != usual && b.BRAddress != [16]byte{} }
	namesRelays := slices.ContainsFunc(d.bindings, hasOwnRelay)
	fmt.Fprint(out, "ipv4,psid,psid_length,ipv6", map[bool]string{true: ",br_address"}[namesRelays], "\n")
	for _, b := range d.bindings {
		fmt.Fprintf(out, "%s,%d,%d,%s", netip.AddrFrom4(b.IPv4), b.PSID, b.PSIDLength, netip.AddrFrom16(b.IPv6))
		if namesRelays {
			fmt.Fprint(out, ",")
		}
		if hasOwnRelay(b) {
			fmt.Fprint(out, netip.AddrFrom16(b.BRAddress))
		}
		fmt.Fprintln(out)
	}
}

// comment writes some text as a comment that fits a terminal.
func comment(out *bufio.Writer, format string, args ...any) {
	const columns = 100
	line := "#"
	for word := range strings.FieldsSeq(strings.Map(printable, fmt.Sprintf(format, args...))) {
		if len(line)+len(word) >= columns && len(line) > 3 {
			fmt.Fprintln(out, line)
			line = "#  "
		}
		line += " " + word
	}
	fmt.Fprintln(out, line)
}

func (r *Result) writeHeading(out *bufio.Writer, hasLinks bool) {
	comment(out, "Converted from %s by softwired convert --from %s.", filepath.Base(r.source), r.format)
	if hasLinks && (r.config.Ports.Internet == nil || r.config.Ports.Internet.Device == "") {
		comment(out, "To run it, each link needs a device, addresses and gateways. softwired check lists them.")
	}
}

func writeTables(out *bufio.Writer, m *model.Config) {
	if tables := m.TOML(); tables != "" {
		fmt.Fprint(out, "\n", strings.Replace(tables, "[port]\n\n", "", 1))
	}
}

// writeConfig writes the notes, some tables, and the domains.
func (r *Result) writeConfig(out *bufio.Writer, tables *model.Config) {
	const mostNotes = 100
	r.writeHeading(out, r.config.Cluster == nil)
	if len(r.Notes) > 0 {
		comment(out, "")
		comment(out, "These parts of the source were not carried over as they were:")
	}
	for _, n := range r.Notes[:min(len(r.Notes), mostNotes)] {
		comment(out, "- %s", n)
	}
	if len(r.Notes) > mostNotes {
		comment(out, "- and %d more, which convert printed", len(r.Notes)-mostNotes)
	}
	writeTables(out, tables)
	for _, d := range r.domains {
		fmt.Fprintln(out)
		comment(out, "From line %d.", d.line)
		for _, remark := range d.remarks {
			comment(out, "%s", remark)
		}
		fmt.Fprint(out, (&model.Config{Domains: []model.Domain{d.Domain}}).TOML())
	}
}

// Summary says how much there is.
func (r *Result) Summary() (domains, ruleCount, bindingCount int) {
	for _, d := range r.domains {
		ruleCount += len(d.Rules)
		bindingCount += len(d.bindings)
	}
	return len(r.domains), ruleCount, bindingCount
}

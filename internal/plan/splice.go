package plan

import (
	"regexp"
	"slices"
	"strings"

	"softwired/internal/config"
	"softwired/internal/config/model"
)

var (
	tableHeader = regexp.MustCompile(`^\s*\[\[?\s*["']?(\w+)["']?\s*([.\]])`)
	// inlineRules starts a list of rules that is written as one value.
	inlineRules = regexp.MustCompile(`(?m)^\s*rule\s*=\s*\[`)
)

// domainLines returns where the nth domain of a file starts and ends. Comments just above a table go with that table.
func domainLines(lines []string, n int) (start, end int) {
	start = -1
	end = len(lines)
	for i, line := range lines {
		m := tableHeader.FindStringSubmatch(line)
		if m == nil || m[1] == "domain" && m[2] == "." {
			continue
		}
		if start >= 0 {
			end = aboveComments(lines, i)
			break
		}
		if m[1] == "domain" && n == 0 {
			start = aboveComments(lines, i)
		} else if m[1] == "domain" {
			n--
		}
	}
	for end > 0 && strings.TrimSpace(lines[end-1]) == "" {
		end--
	}
	if start > 0 && !slices.ContainsFunc(lines[:start], tableHeader.MatchString) {
		start = 0 // the file's own heading
	}
	return start, end
}

func aboveComments(lines []string, at int) int {
	for at > 0 && strings.HasPrefix(strings.TrimSpace(lines[at-1]), "#") {
		at--
	}
	return at
}

// rulesText returns rules as tables, or as the items of an inline list.
func rulesText(added []model.Rule, inline bool) string {
	file := model.Config{Domains: []model.Domain{{Rules: added}}}
	tables := strings.TrimPrefix(file.TOML(), "[[domain]]\n")
	if !inline {
		return tables
	}
	var items string
	for _, table := range strings.Split(tables, "\n[[domain.rule]]\n")[1:] {
		items += "  {" + strings.ReplaceAll(strings.TrimSpace(table), "\n", ", ") + "},\n"
	}
	return items
}

// withRules returns the ways in which rules might be added to the text of a domain.
func withRules(domain string, added []model.Rule) (candidates []string) {
	if !strings.HasSuffix(domain, "\n") {
		domain += "\n"
	}
	list := inlineRules.FindStringIndex(domain)
	if list == nil {
		return []string{domain + rulesText(added, false)}
	}
	for at := list[1]; at < len(domain); at++ {
		if domain[at] != ']' {
			continue
		}
		for _, joint := range []string{"", "\n", ",\n"} {
			candidates = append(candidates, domain[:at]+joint+rulesText(added, true)+domain[at:])
		}
	}
	return candidates
}

// splice returns the file with more rules in the domain, and that domain alone. All else is as it was written.
// The TOML library keeps no comments, so this edits the text, and takes only a result that means what it should.
func (o *original) splice(extended model.Domain) (file, domain string) {
	wanted := *o.whole
	wanted.Domains = slices.Clone(wanted.Domains)
	wanted.Domains[o.index] = extended
	lines := slices.Collect(strings.Lines(o.text))
	if start, end := domainLines(lines, o.index); start >= 0 {
		added := extended.Rules[len(o.domain.Rules):]
		for _, domain := range withRules(strings.Join(lines[start:end], ""), added) {
			file = strings.Join(lines[:start], "") + domain + strings.Join(lines[end:], "")
			if got, err := config.Decode(file); err == nil && got.TOML() == wanted.TOML() {
				return file, domain
			}
		}
	}
	const note = "# The comments are left out, since the domain is written in an unusual form.\n"
	alone := model.Config{Domains: []model.Domain{extended}}
	return note + wanted.TOML(), note + alone.TOML()
}

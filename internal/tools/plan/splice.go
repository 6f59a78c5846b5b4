package plan

import (
	"fmt"
	"slices"
	"strings"

	"softwired/internal/config"
	"softwired/internal/config/model"
)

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

// splice returns the file with more rules in the domain, and that domain alone. All else is as it was written, since
// the TOML library would keep no comments.
func (o *original) splice(extended model.Domain) (file, domain string) {
	added := extended.Rules[len(o.domain.Rules):]
	table := fmt.Sprintf("domain[%d]", o.index)
	all := config.Statements(o.text)
	own := slices.DeleteFunc(slices.Clone(all), func(s config.Statement) bool {
		return !strings.HasPrefix(s.Table, table)
	})
	if len(own) == 0 {
		const note = "# The comments are left out, since the domain is written in an unusual form.\n"
		whole := *o.whole
		whole.Domains = slices.Clone(whole.Domains)
		whole.Domains[o.index] = extended
		return note + whole.TOML(), note + (&model.Config{Domains: []model.Domain{extended}}).TOML()
	}
	text := strings.TrimSuffix(o.text, "\n") + "\n"
	start := 0 // with the file's own heading
	if own[0] != all[0] {
		start = aboveComments(text, own[0].Start)
	}
	end := own[len(own)-1].End
	end += strings.IndexByte(text[end:], '\n') + 1
	domain = text[start:end] + rulesText(added, false)
	if at := slices.IndexFunc(own, func(s config.Statement) bool { return s.Name == "rule" }); at >= 0 {
		item := own[at].LastItemEnd
		bracket := own[at].End - 1
		comma := ","
		if text[item-1] == ',' {
			comma = ""
		}
		domain = text[start:item] + comma + text[item:bracket] + "\n" + rulesText(added, true) + text[bracket:end]
	}
	return text[:start] + domain + text[end:], domain
}

// aboveComments returns the start of the line at an offset, or of the comments just above it, which go with it.
func aboveComments(text string, at int) int {
	lineStart := func(at int) int { return strings.LastIndexByte(text[:at], '\n') + 1 }
	at = lineStart(at)
	for at > 0 && strings.HasPrefix(strings.TrimLeft(text[lineStart(at-1):], " \t"), "#") {
		at = lineStart(at - 1)
	}
	return at
}

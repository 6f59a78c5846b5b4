package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"softwired/internal/config/model"
	"softwired/rules"
)

// NeedsRestart returns an error that names what next changes and a running relay cannot, or nil.
func (c *Config) NeedsRestart(next *Config) error {
	before, after := c.canonical(), next.canonical()
	keys := model.RestartKeys(before, after)
	if c.API.Listen != next.API.Listen {
		keys = append(keys, "[api] listen")
	}
	sameName := func(a, b model.Link) bool { return a.Name == b.Name }
	if slices.EqualFunc(before.Links, after.Links, sameName) {
		for i := range before.Links {
			for _, key := range model.Differing(&before.Links[i], &after.Links[i]) {
				if key.Restart {
					keys = append(keys, c.Links[i].Place()+" "+key.Name)
				}
			}
		}
	} else {
		keys = append(keys, "which links there are, or their order")
	}
	if len(keys) == 0 {
		return nil
	}
	slices.Sort(keys)
	return fmt.Errorf("%s: a reload cannot change %s; undo that, or restart the relay",
		next.Path, strings.Join(keys, ", "))
}

// Changes says how next differs in what a reload can change: a line for each link, domain and other table.
func (c *Config) Changes(next *Config) []string {
	before, after := c.canonical(), next.canonical()
	lines := []string{}
	add := func(place string, parts ...string) {
		if len(parts) > 0 {
			lines = append(lines, place+": "+strings.Join(parts, "; "))
		}
	}
	for i := range min(len(before.Links), len(after.Links)) {
		add(c.Links[i].Place(), changedKeys(&before.Links[i], &after.Links[i])...)
	}

	removed := map[string]int{}
	for i, d := range before.Domains {
		removed[d.Name] = i
	}
	for i, d := range after.Domains {
		place := fmt.Sprintf("domain %q", d.Name)
		summary := &next.Summaries[i]
		was, kept := removed[d.Name]
		delete(removed, d.Name)
		if !kept {
			add(place, fmt.Sprintf("added, with %d rules and %d bindings", len(summary.Rules), summary.Bindings))
			continue
		}
		if !c.Domains[was].Customers.Equal(next.Domains[i].Customers) {
			add(place, "customers changed")
		}
		add(place, slices.Concat(
			changedKeys(&before.Domains[was], &after.Domains[i]),
			changedRules(c.Model.Domains[was].Rules, next.Model.Domains[i].Rules),
			changedBindings(&c.Summaries[was], summary),
		)...)
	}
	for _, name := range slices.Sorted(maps.Keys(removed)) {
		add(fmt.Sprintf("domain %q", name), "removed")
	}

	for _, table := range model.Differing(before, after) {
		switch {
		case table.Restart, table.Name == "link", table.Name == "domain":
		case table.Name == "filter":
			add("[[filter]]", "changed")
		default:
			add("["+table.Name+"]", "changed")
		}
	}
	return lines
}

func changedKeys[T any](before, after *T) []string {
	var names []string
	for _, key := range model.Differing(before, after) {
		if !key.Restart {
			names = append(names, key.Name)
		}
	}
	if len(names) == 0 {
		return nil
	}
	return []string{"changed " + strings.Join(names, ", ")}
}

func changedRules(before, after []model.Rule) []string {
	old := make(map[rules.Rule]bool, len(before))
	for i := range before {
		old[before[i].Compile()] = true
	}
	kept := 0
	for i := range after {
		if old[after[i].Compile()] {
			kept++
		}
	}
	if kept == len(before) && kept == len(after) {
		return nil
	}
	return []string{fmt.Sprintf("rules: %d added, %d removed", len(after)-kept, len(before)-kept)}
}

// changedBindings goes by the table, since most bindings are in files and not in the model.
func changedBindings(before, after *rules.Summary) []string {
	if before.Digest == after.Digest {
		return nil
	}
	return []string{fmt.Sprintf("bindings changed, from %d to %d", before.Bindings, after.Bindings)}
}

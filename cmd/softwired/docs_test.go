package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"softwired/internal/testkit/manual"
	"softwired/relay"
)

func shipped(t *testing.T, path string) string {
	text, err := os.ReadFile(filepath.Join("../..", path))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestTheManualHasEachCommandsHelp(t *testing.T) {
	var page strings.Builder
	root := newRoot()
	model, _, _ := root.Find([]string{"binding", "import"})
	common := pflag.NewFlagSet("", 0)
	for name := range strings.FieldsSeq("socket config url cert key ca json dry-run force") {
		common.AddFlag(model.Flag(name))
	}
	fmt.Fprintf(&page, "\n```\n%s```\n", common.FlagUsages())
	eachCommand(root, func(cmd *cobra.Command) {
		if !cmd.HasSubCommands() {
			own := pflag.NewFlagSet("", 0)
			useLine := strings.TrimSuffix(cmd.UseLine(), " [flags]")
			cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
				switch shared := common.Lookup(f.Name); {
				case shared == nil || shared.Usage != f.Usage:
					own.AddFlag(f)
				case f.Name == "url":
					useLine += " [RELAY]"
				case f.Name == "json" || f.Name == "dry-run" || f.Name == "force":
					useLine += " [--" + f.Name + "]"
				}
			})
			example, _, _ := strings.Cut(strings.TrimSpace(cmd.Example), "\n")
			usage := strings.TrimSpace(useLine + "\n" + own.FlagUsages() + "\n" + example)
			fmt.Fprintf(&page, "\n## %s\n\n%s\n\n```\n%s\n```\n",
				strings.TrimPrefix(cmd.CommandPath(), "softwired "), cmp.Or(cmd.Long, cmd.Short+"."), usage)
		}
	})
	manual.Check(t, "../../docs/commands.md", page.String())
}

func TestEveryDropReasonIsExplained(t *testing.T) {
	picture, rows, _ := strings.Cut(shipped(t, "docs/drops.md"), "| reason |")
	dashboard := shipped(t, "deploy/grafana/dashboard.json")
	for _, reason := range relay.DropReasons() {
		contains(t, picture, reason)
		contains(t, rows, "| `"+reason+"` |")
		contains(t, dashboard, "**"+reason+"**")
		if !regexp.MustCompile(`["|]` + reason + `[|\\].*"\{\{reason\}\}"`).MatchString(dashboard) {
			t.Errorf("no panel shows %s", reason)
		}
	}
}

func TestEveryPanelAndAlertExplainsItself(t *testing.T) {
	var dashboard struct {
		Panels []struct {
			Type, Title, Description string
			FieldConfig              struct{ Defaults struct{ Unit string } }
		}
	}
	if err := json.Unmarshal([]byte(shipped(t, "deploy/grafana/dashboard.json")), &dashboard); err != nil {
		t.Fatal(err)
	}
	for _, panel := range dashboard.Panels {
		if panel.Type != "row" && (panel.Description == "" || panel.FieldConfig.Defaults.Unit == "") {
			t.Errorf("%s lacks a description or a unit", panel.Title)
		}
	}
	for _, alert := range strings.Split(shipped(t, "deploy/prometheus/alerts.yml"), "- alert:")[1:] {
		contains(t, alert, "description:", "runbook_url:")
	}
}

func TestEveryLinkToTheManualLeadsSomewhere(t *testing.T) {
	check := func(from, folder, pattern string) {
		for _, link := range regexp.MustCompile(pattern).FindAllStringSubmatch(shipped(t, from), -1) {
			path := filepath.Join("../..", folder, cmp.Or(link[1], filepath.Base(from)))
			_, err := os.Stat(path)
			target, _ := os.ReadFile(path)
			heading := regexp.MustCompile(`(?im)^#+ \W*` + strings.ReplaceAll(link[2], "-", ".") + `\W*$`)
			if err != nil || link[2] != "" && !heading.Match(target) {
				t.Errorf("%s: nothing is at %s", from, link[0])
			}
		}
	}
	const inMarkdown, inText = `\]\(([^)#]*)#?([^)]*)\)`, `docs/(\w+\.md)#?([\w-]*)`
	pages, _ := filepath.Glob("../../docs/*.md")
	for _, page := range pages {
		check("docs/"+filepath.Base(page), "docs", inMarkdown)
	}
	check("README.md", ".", inMarkdown)
	check("CHANGELOG.md", ".", inMarkdown)
	check("deploy/prometheus/alerts.yml", "docs", inText)
	check("deploy/grafana/dashboard.json", "docs", inText)
}

// eachCommand visits the commands that are worth a place in a manual.
func eachCommand(parent *cobra.Command, visit func(*cobra.Command)) {
	for _, cmd := range parent.Commands() {
		if cmd.IsAvailableCommand() && cmd.Name() != "completion" {
			visit(cmd)
			eachCommand(cmd, visit)
		}
	}
}

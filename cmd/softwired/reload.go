package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"softwired/internal/api"
)

func reloadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "reload", Short: "Have the relay read its config again, while it keeps forwarding", Args: cobra.NoArgs,
		Long: "Have the relay read its config again, while it keeps forwarding.\n" +
			"If the config has a mistake, or a change that needs a restart, the relay says so and keeps the old one.",
		Example: "  softwired reload --dry-run\n  softwired reload\n" +
			"  softwired reload --confirm-within 5m\n  softwired reload --confirm",
	}
	dryRun := cmd.Flags().BoolP("dry-run", "n", false,
		"only say what would change, and how many subscribers that would hit")
	periodFlag(cmd, "confirm-within", 0, "go back to the old config after this `time`, unless it is confirmed")
	confirm := cmd.Flags().Bool("confirm", false, "keep the config that waits to be confirmed")
	cmd.MarkFlagsMutuallyExclusive("dry-run", "confirm-within", "confirm")
	return withRemote(cmd, func(r *remote, _ []string) error {
		if *confirm {
			return ask(r, "POST", "/v1/reload/confirm", nil, nil, func(out io.Writer, _ *api.Reloaded) {
				fmt.Fprintln(out, "confirmed; the relay keeps this config")
			})
		}
		method := "POST"
		if *dryRun {
			method = "GET"
		}
		query := r.query("confirm-within")
		return ask(r, method, "/v1/reload", query, nil, func(out io.Writer, result *api.Reloaded) {
			printReloaded(out, result, *dryRun)
		})
	})
}

func printReloaded(out io.Writer, result *api.Reloaded, dryRun bool) {
	title := fmt.Sprint("generation ", result.Generation)
	tense := ""
	if dryRun {
		title = "a dry run, so nothing has changed; the relay would take this config"
		tense = "would "
	}
	if len(result.Changes) == 0 {
		result.Changes = []string{"nothing changed"}
	}
	fmt.Fprintf(out, "%s\n  %s\n", title, strings.Join(result.Changes, "\n  "))
	for _, step := range result.Untried {
		fmt.Fprintln(out, "not tried:", step)
	}
	for _, warning := range result.Warnings {
		fmt.Fprintln(out, "warning:", warning)
	}
	printAffected(out, result.Affected, tense)
	if dryRun && len(result.Affected) == 0 {
		fmt.Fprintln(out, noneAffected)
	}
	printConfirmBy(out, result.ConfirmBy)
}

const noneAffected = "no subscriber would lose or change an address or ports"

func printConfirmBy(out io.Writer, deadline time.Time) {
	if !deadline.IsZero() {
		fmt.Fprintf(out, "it goes back at %s, unless you run reload --confirm\n", deadline.Format(time.RFC3339))
	}
}

func printAffected(out io.Writer, all []api.Affected, tense string) {
	const maxLines = 20
	line := func(place string, a api.Affected) {
		about := map[bool]string{true: "about "}[a.Estimated]
		fmt.Fprintf(out, "warning: %s: %s%d subscribers %slose their address, "+
			"and %[2]s%[5]d %[4]schange their address, ports or relay\n", place, about, a.Lose, tense, a.Change)
	}
	var sum api.Affected
	for i, a := range all {
		place := fmt.Sprintf("domain %q", a.Domain)
		if a.Rule > 0 {
			place += fmt.Sprint(", rule ", a.Rule)
		}
		sum.Lose += a.Lose
		sum.Change += a.Change
		sum.Estimated = sum.Estimated || a.Estimated
		if i < maxLines {
			line(place, a)
		}
	}
	if len(all) > 1 {
		line("in all", sum)
	}
}

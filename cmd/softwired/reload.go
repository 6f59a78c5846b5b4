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
			"If the config has a mistake, needs a restart or would cut subscribers off, " +
			"the relay says so and keeps the old one.",
		Example: "  softwired reload --dry-run\n  softwired reload\n" +
			"  softwired reload --confirm-within 5m\n  softwired reload --confirm",
	}
	gateFlags(cmd)
	periodFlag(cmd, "confirm-within", 0, "go back to the old config after this `time`, unless it is confirmed")
	confirm := cmd.Flags().Bool("confirm", false, "keep the config that waits to be confirmed")
	cmd.MarkFlagsMutuallyExclusive("dry-run", "confirm-within", "confirm")
	return withRemote(cmd, func(r *remote, _ []string) error {
		if *confirm {
			return ask(r, "POST", "/v1/reload/confirm", nil, nil, func(out io.Writer, _ *api.Reloaded) {
				fmt.Fprintln(out, "confirmed; the relay keeps this config")
			})
		}
		if err := r.checkConfigFlag(); err != nil {
			return err
		}
		method := "POST"
		query := r.query("confirm-within", "force")
		if r.flag("dry-run") {
			method = "GET"
			query = nil
		}
		result, err := answerTo(r, method, "/v1/reload", query, nil, r.printReloaded)
		if err != nil {
			return err
		}
		return r.verdict(result.Objections)
	})
}

// checkConfigFlag refuses a --config that is not the file which the relay would read.
func (r *remote) checkConfigFlag() error {
	path, _ := r.cmd.Flags().GetString("config")
	if path == "" {
		return nil
	}
	var status api.Status
	if err := r.Call(r.cmd.Context(), "GET", "/v1/status", nil, nil, &status); err != nil {
		return err
	}
	if status.Config != "" && !isSameFile(status.Config, path) {
		return fmt.Errorf("the relay reads %s, and not %s; put that file in its place, which changes nothing yet, "+
			"and run this again", status.Config, path)
	}
	return nil
}

func (r *remote) printReloaded(out io.Writer, result *api.Reloaded) {
	dryRun := r.flag("dry-run")
	title := fmt.Sprint("generation ", result.Generation)
	tense := ""
	if dryRun {
		title = "a dry run, so nothing has changed"
		tense = "would "
	}
	if dryRun && r.verdict(result.Objections) == nil {
		title += "; the relay would take this config"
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
	printReplayed(out, result.Replayed)
	r.printOverridden(result.Objections)
	printConfirmBy(out, result.ConfirmBy)
}

func printConfirmBy(out io.Writer, deadline time.Time) {
	if !deadline.IsZero() {
		fmt.Fprintf(out, "it goes back at %s, unless you run reload --confirm\n", deadline.Format(time.RFC3339))
	}
}

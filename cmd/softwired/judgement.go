package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"softwired/internal/api"
)

// gateFlags gives cmd the flags of every change that can take service from a subscriber.
func gateFlags(cmd *cobra.Command) {
	cmd.Flags().BoolP("dry-run", "n", false, "only say what would change, and exit 1 if that would be refused")
	cmd.Flags().Bool("force", false, "go on although subscribers are cut off or renumbered; this is audited")
}

func (r *remote) flag(name string) bool {
	on, _ := r.cmd.Flags().GetBool(name)
	return on
}

// verdict returns the refusal that a dry run has foreseen.
func (r *remote) verdict(objections api.Objections) error {
	if len(objections) == 0 || r.flag("force") {
		return nil
	}
	return fmt.Errorf("it would be refused: %w", objections.Err())
}

// printOverridden prints the objections that --force has set aside.
func (r *remote) printOverridden(objections api.Objections) {
	for _, objection := range objections {
		if r.flag("force") {
			fmt.Fprintln(r.out, "forced:", objection)
		}
	}
}

const noneAffected = "no subscriber would lose or change an address or ports"

func printAffected(out io.Writer, all []api.Affected, tense string) {
	const maxLines = 20
	line := func(place string, a api.Affected) {
		fmt.Fprintf(out, "warning: %s: %d subscribers %slose their address, "+
			"and %d %[3]schange their address, ports or relay\n", place, a.Lose, tense, a.Change)
	}
	for _, a := range all[:min(len(all), maxLines)] {
		place := fmt.Sprintf("domain %q", a.Domain)
		if a.Rule > 0 {
			place += fmt.Sprint(", rule ", a.Rule)
		}
		line(place, a)
	}
	if len(all) > 1 {
		line("in all", api.Sum(all))
	}
}

func printReplayed(out io.Writer, r *api.Replayed) {
	if r == nil {
		return
	}
	switch drops, why := r.Drops(); {
	case r.Packets == 0:
		fmt.Fprintln(out, "no packet has been forwarded lately, so none was replayed")
	case drops == 0:
		fmt.Fprintf(out, "of %s replayed, none would be dropped\n", counted(r.Packets, "recent packet"))
	default:
		fmt.Fprintf(out, "warning: of %s replayed, %d would be dropped: %s\n",
			counted(r.Packets, "recent packet"), drops, why)
	}
}

package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/mgmt"
)

func rolloutFlags(cmd *cobra.Command, usualWatch time.Duration) {
	periodFlag(cmd, "watch", usualWatch, "watch the first relay for this `time` before the others follow")
	gateFlags(cmd)
}

func fleetApplyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "apply FILE", Short: "Give all relays new domains, filters and limits, one relay first", Args: exactly(1),
		Long: "Give new domains, filters and limits to all the relays that have shared_config.\n" +
			"Every relay prepares them, and one refusal stops it all. The busiest relay takes them and is watched, " +
			"and then the rest follow.\nIf a relay becomes unhealthy or its subscribers lose traffic, all go back. " +
			"Stopping this command does not stop the rollout.",
		Example: "  softwired fleet apply --dry-run fleet.toml\n  softwired fleet apply fleet.toml",
	}
	rolloutFlags(cmd, 30*time.Second)

	return withRemote(cmd, func(r *remote, args []string) error {
		text, err := config.ReadText(args[0])
		if err != nil {
			return err
		}
		shared, ignored, err := config.ParseShared(args[0], text)
		if err != nil {
			return err
		}
		if len(ignored) > 0 {
			fmt.Fprintf(cmd.ErrOrStderr(), "note: left out %s, since each relay has its own\n",
				strings.Join(ignored, ", "))
		}
		body := mgmt.Sized(bytes.NewReader(shared.JSON), int64(len(shared.JSON)))
		query := r.query("force", "dry-run", "watch")
		if config.IsUnended(text) {
			query.Set("unended", "true")
		}
		return r.roll("/apply", query, body)
	})
}

func fleetRollbackCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "rollback [REVISION]", Short: "Go back to the config before this one, or to any in the history",
		Long: "Go back to the config before this one, or to any in the history. It becomes a new revision.\n" +
			"Each rollback goes further back. It works on a relay that has no fleet, too.",
		Args: cobra.MaximumNArgs(1),
	}
	rolloutFlags(cmd, 0)

	return withRemote(cmd, func(r *remote, args []string) error {
		query := r.query("force", "dry-run", "watch")
		query["revision"] = args
		return r.roll("/rollback", query, nil)
	})
}

// roll starts a rollout, and follows it to its end.
func (r *remote) roll(route string, query url.Values, body io.Reader) error {
	stream, err := r.Open(r.cmd.Context(), "POST", fleetRoute+route, query, body)
	if err != nil {
		return err
	}
	defer stream.Close()
	hasShownEffect := false
	for lines := json.NewDecoder(stream); ; {
		var line struct {
			api.Rollout
			api.Error
		}
		if err := lines.Decode(&line); err != nil {
			return fmt.Errorf("the relay stopped answering (%w), and the rollout goes on without it; "+
				"softwired fleet history on another says how it ended", err)
		}
		if line.Message != "" {
			return &line.Error
		}
		if !r.json && !hasShownEffect && line.Changes != nil {
			printEffect(r.out, &line.Rollout)
			hasShownEffect = true
		}
		if line.Phase.IsOver() {
			return r.conclude(&line.Rollout)
		}
		if !r.json {
			printPhase(r.out, &line.Rollout)
		}
	}
}

func printEffect(out io.Writer, r *api.Rollout) {
	for _, change := range r.Changes {
		fmt.Fprintln(out, " ", change)
	}
	printAffected(out, r.Affected, "would ")
	if len(r.Affected) == 0 {
		fmt.Fprintln(out, noneAffected)
	}
	printReplayed(out, r.Replayed)
}

func printPhase(out io.Writer, r *api.Rollout) {
	switch r.Phase {
	case api.Preparing:
		fmt.Fprintln(out, "every relay is preparing it")
	case api.Watching:
		if r.Revision == 1 { // no relay has had traffic to compare with
			fmt.Fprintf(out, "%s takes it first\n", plain(r.Canary))
			return
		}
		fmt.Fprintf(out, "%s takes it first, and is watched for %.0f s\n", plain(r.Canary), r.WatchSeconds)
	case api.Spreading:
		fmt.Fprintln(out, "the others follow")
	}
}

func (r *remote) conclude(outcome *api.Rollout) error {
	if r.json {
		if err := printJSON(r.out, outcome); err != nil {
			return err
		}
		r.out = io.Discard
	}
	printWarnings(r.out, outcome.Warnings...)
	r.printOverridden(outcome.Objections)
	switch outcome.Phase {
	case api.Refused:
		return fmt.Errorf("refused, and no relay has changed: %s", outcome.Reason)
	case api.RolledBack:
		return fmt.Errorf("rolled back on every relay: %s", outcome.Reason)
	case api.Unchanged:
		fmt.Fprintf(r.out, "nothing changed; that is revision %d\n", outcome.Revision)
	case api.Tried:
		if err := r.verdict(outcome.Objections); err != nil {
			return err
		}
		fmt.Fprintln(r.out, "a dry run, so nothing has changed; every relay would take this config")
	default:
		fmt.Fprintf(r.out, "applied as revision %d\n", outcome.Revision)
	}
	return nil
}

package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/url"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/mgmt"
	"softwired/internal/plan"
)

// A remote is a command's line to the running process.
type remote struct {
	*mgmt.Client
	cmd  *cobra.Command
	out  io.Writer
	json bool
}

// withRemote gives cmd the flags --socket, --config and --json, and has it run with a client.
func withRemote(cmd *cobra.Command, run func(r *remote, args []string) error) *cobra.Command {
	r := &remote{cmd: cmd}
	socket := cmd.Flags().StringP("socket", "s", config.DefaultSocket, "the `path` of the management socket")
	path := cmd.Flags().StringP("config", "c", "", "use the socket that this config `file` names")
	cmd.Flags().BoolVar(&r.json, "json", false, "print JSON")
	cmd.RunE = func(_ *cobra.Command, args []string) (err error) {
		switch {
		case cmd.Flags().Changed("socket"):
		case *path != "":
			if *socket, err = config.SocketOf(*path); err != nil {
				return err
			}
		default:
			*socket = usualSocket()
		}
		r.Client = mgmt.NewClient(*socket)
		r.out = cmd.OutOrStdout()
		return run(r, args)
	}
	return cmd
}

// usualSocket returns that of the relay or CE that was started with no --config.
func usualSocket() string {
	exists := func(path string) bool {
		_, err := os.Stat(path)
		return err == nil
	}
	if exists(config.DefaultSocket) {
		return config.DefaultSocket
	}
	if named, err := config.SocketOf(defaultConfig); err == nil && exists(named) {
		return named
	}
	if exists(config.DefaultCESocket) {
		return config.DefaultCESocket
	}
	return config.DefaultSocket
}

// withFlag sets a parameter only if it is on, since a relay of an earlier release refuses those that it does not know.
func withFlag(query url.Values, name string, on bool) url.Values {
	if on {
		query.Set(name, "true")
	}
	return query
}

// ask makes one request, and prints the answer as it came or through show.
func ask[T any](r *remote, method, path string, query url.Values, body io.Reader, show func(io.Writer, *T)) error {
	var raw json.RawMessage
	if err := r.Call(r.cmd.Context(), method, path, query, body, &raw); err != nil {
		return err
	}
	if r.json {
		return printJSON(r.out, raw)
	}
	var value T
	if err := json.Unmarshal(raw, &value); err != nil {
		return fmt.Errorf("the answer cannot be read: %w; use the softwired of the running version", err)
	}
	show(r.out, &value)
	return nil
}

func reloadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "reload", Short: "Have the relay read its config again, while it keeps forwarding", Args: cobra.NoArgs,
		Long: "Have the relay read its config again, while it keeps forwarding.\n" +
			"If the config has a mistake, or a change that needs a restart, the relay says so and keeps the old one.",
		Example: "  softwired reload --dry-run\n  softwired reload",
	}
	dryRun := cmd.Flags().BoolP("dry-run", "n", false,
		"only say what would change, and how many subscribers that would hit")
	return withRemote(cmd, func(r *remote, _ []string) error {
		method := "POST"
		if *dryRun {
			method = "GET"
		}
		return ask(r, method, "/v1/reload", nil, nil, func(out io.Writer, result *api.Reloaded) {
			title := fmt.Sprint("generation ", result.Generation)
			tense := ""
			if *dryRun {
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
			if *dryRun && len(result.Affected) == 0 {
				fmt.Fprintln(out, "no subscriber would lose or change an address or ports")
			}
		})
	})
}

func printAffected(out io.Writer, all []plan.Affected, tense string) {
	const maxLines = 20
	line := func(place string, a plan.Affected) {
		about := map[bool]string{true: "about "}[a.Estimated]
		fmt.Fprintf(out, "warning: %s: %s%d subscribers %slose their address, "+
			"and %[2]s%[5]d %[4]schange their address, ports or relay\n", place, about, a.Lose, tense, a.Change)
	}
	var sum plan.Affected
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

func drainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "drain",
		Short: "Withdraw the relay's routes ahead of maintenance; it keeps forwarding",
		Args:  cobra.NoArgs,
		Long: "Withdraw the routes that BIRD announces for this relay, " +
			"so that the routers move its traffic to the others.\n" +
			"The relay still forwards whatever reaches it. Static routes on the routers are not affected.",
		Example: "  softwired drain\n  softwired drain --undo",
	}
	undo := cmd.Flags().Bool("undo", false, "announce the routes again")
	return withRemote(cmd, func(r *remote, _ []string) error {
		method := "POST"
		if *undo {
			method = "DELETE"
		}
		return ask(r, method, "/v1/drain", nil, nil, func(out io.Writer, h *api.Health) {
			fmt.Fprintln(out, healthText(h))
			if h.Draining {
				fmt.Fprintln(out, "follow the traffic with status --watch, and end this with drain --undo")
			}
		})
	})
}

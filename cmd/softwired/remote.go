package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/config/model"
	"softwired/internal/control"
	"softwired/internal/mgmt"
	"softwired/internal/plan"
	"softwired/internal/textfile"
)

// A remote is a command's line to the running process.
type remote struct {
	*mgmt.Client
	cmd  *cobra.Command
	out  io.Writer
	json bool
}

// withRemote gives cmd the flags that name a relay and --json, and has it run with a client.
func withRemote(cmd *cobra.Command, run func(r *remote, args []string) error) *cobra.Command {
	r := &remote{cmd: cmd}
	socket := cmd.Flags().StringP("socket", "s", config.DefaultSocket, "the `path` of the management socket")
	path := cmd.Flags().StringP("config", "c", "", "use the socket that this config `file` names")
	cmd.Flags().BoolVar(&r.json, "json", false, "print JSON")
	target := targetFlags(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) (err error) {
		r.out = cmd.OutOrStdout()
		switch {
		case target.isRemote():
			if r.Client, err = target.client(); err != nil {
				return err
			}
			return run(r, args)
		case cmd.Flags().Changed("socket"):
		case *path != "":
			if *socket, err = config.SocketOf(*path); err != nil {
				return err
			}
		default:
			*socket = usualSocket()
		}
		r.Client = localClient(*socket)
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

// withSeconds sets a parameter from a flag that holds a time, if that was given.
func (r *remote) withSeconds(query url.Values, name, flag string, mayBeZero bool) error {
	if !r.cmd.Flags().Changed(flag) {
		return nil
	}
	text, _ := r.cmd.Flags().GetString(flag)
	d, err := model.ParseDuration(text)
	if err != nil || d < 0 || d == 0 && !mayBeZero {
		return fmt.Errorf("--%s %.40q cannot be read; write a time with its unit, such as 30s, 90m, 12h or 7d",
			flag, text)
	}
	query.Set(name, strconv.Itoa(int(math.Ceil(d.Seconds()))))
	return nil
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
		Example: "  softwired reload --dry-run\n  softwired reload\n" +
			"  softwired reload --confirm-within 5m\n  softwired reload --confirm",
	}
	dryRun := cmd.Flags().BoolP("dry-run", "n", false,
		"only say what would change, and how many subscribers that would hit")
	cmd.Flags().String("confirm-within", "", "go back to the old config after this `time`, unless it is confirmed")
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
		query := url.Values{}
		if err := r.withSeconds(query, "confirm_within", "confirm-within", false); err != nil {
			return err
		}
		if len(query) > 0 {
			// An earlier release would pass over the parameter, and never go back.
			var s api.Status
			if err := r.Call(cmd.Context(), "GET", "/v1/status", nil, nil, &s); err != nil || s.Config == "" {
				return cmp.Or(err, errors.New("the running relay is too old for --confirm-within; restart it"))
			}
		}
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
	hold := cmd.Flags().Bool("hold", false, "stay drained across restarts too, until --undo")
	cmd.MarkFlagsMutuallyExclusive("undo", "hold")
	return withRemote(cmd, func(r *remote, _ []string) error {
		method := "POST"
		if *undo {
			method = "DELETE"
		}
		query := withFlag(url.Values{}, "hold", *hold)
		err := ask(r, method, "/v1/drain", query, nil, func(out io.Writer, h *api.Health) {
			fmt.Fprintln(out, healthText(h))
			if h.Draining {
				fmt.Fprintln(out, "follow the traffic with status --watch, and end this with drain --undo")
			}
		})
		if err == nil && *hold {
			err = r.checkHeld()
		}
		return err
	})
}

// checkHeld makes sure of a hold. Just before an upgrade, the relay is of an earlier release that passes over
// the request for one. The hold is then left in its state_dir, for the next to find.
func (r *remote) checkHeld() error {
	var s api.Status
	if err := r.Call(r.cmd.Context(), "GET", "/v1/status", nil, nil, &s); err != nil || s.DrainHeld {
		return err
	}
	path, _ := r.cmd.Flags().GetString("config")
	if path == "" && r.cmd.Flags().Changed("socket") {
		return errors.New("it is drained, but the running relay is too old to hold that; name it with --config")
	}
	c, err := config.Load(cmp.Or(path, defaultConfig))
	if err != nil {
		return err
	}
	return textfile.Replace(control.HoldPath(c.StateDir), nil)
}

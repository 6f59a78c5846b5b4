package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/config/model"
)

const fleetRoute = "/v1/fleet"

func fleetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "fleet", Short: "See and change all the relays of a cluster, from any one of them", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(fleetStatusCommand(), fleetApplyCommand(), fleetHistoryCommand(), fleetRollbackCommand(),
		fleetShowCommand(), fleetForgetCommand())
	return cmd
}

func fleetFlag(cmd *cobra.Command) {
	cmd.Flags().Bool("fleet", false, "ask all the relays of the cluster at once")
}

func fleetStatusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show each relay, the room to spare, and the pools", Args: cobra.NoArgs}
	return withRemote(cmd, func(r *remote, _ []string) error { return ask(r, "GET", fleetRoute, nil, nil, printFleet) })
}

func fleetForgetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "forget NAME", Short: "Take a silent relay off the list, by its name or ID", Args: exactly(1),
	}
	return withRemote(cmd, func(r *remote, args []string) error {
		return ask(r, "DELETE", fleetRoute, url.Values{"name": args}, nil, printFleet)
	})
}

func stateText(r *api.Relay) string {
	text := "healthy"
	switch {
	case r.Silent:
		return "SILENT"
	case !r.Healthy:
		text = "NOT HEALTHY"
	case r.Warnings > 0:
		text += ", " + counted(r.Warnings, "warning")
	}
	if r.Drained {
		text += ", drained"
	}
	return text
}

func configText(r *api.Relay) string {
	switch {
	case !r.SharedConfig:
		return "its own"
	case r.Fingerprint == "":
		return "none yet"
	case r.Revision == 0:
		return "on trial"
	}
	return fmt.Sprint("revision ", r.Revision)
}

func printFleet(out io.Writer, f *api.Fleet) {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "relay\tid\tversion\tstate\tload\tconfig\tfingerprint")
	for _, r := range f.Relays {
		load := fmt.Sprintf("%.0f%%", 100*r.Load)
		if r.Silent {
			load = "-"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\t%s\n",
			plain(r.Name), r.ID, plain(r.Version), stateText(&r), load, configText(&r), cmp.Or(r.Fingerprint, "-"))
	}
	w.Flush()
	for _, r := range f.Relays {
		if !r.Silent && len(r.Problems) > 0 {
			printWrapped(out, "%s: %s", plain(r.Name), strings.Join(r.Problems, "; "))
		}
		if !r.Silent && len(r.Differences) > 0 {
			fmt.Fprintf(out, "%s differs, as the others' -> its own:\n  %s\n",
				plain(r.Name), strings.Join(r.Differences, "\n  "))
		}
	}
	if f.Failover != nil {
		printWrapped(out, "\n%s", plain(f.Failover.Text()))
	}
	printPools(out, f.Pools)
	if r := f.Rollout; r != nil {
		fmt.Fprintf(out, "a rollout by %s is under way: %s\n",
			plain(r.By), strings.TrimSpace(string(r.Phase)+" "+r.Canary))
	}
}

// printPools lists the fullest.
func printPools(out io.Writer, pools []api.Pool) {
	const most = 20
	if len(pools) == 0 {
		return
	}
	slices.SortStableFunc(pools, func(a, b api.Pool) int { return cmp.Compare(b.Share(), a.Share()) })
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "\npool\tdomain\tin use")
	for _, p := range pools[:min(len(pools), most)] {
		fmt.Fprintf(w, "%s\t%s\t%.0f%%, %d of %d %s\n",
			p.Prefix, plain(p.Domain), 100*p.Share(), p.InUse, p.Size, p.Unit())
	}
	w.Flush()
	if len(pools) > most {
		fmt.Fprintf(out, "and %d that are less full; --json lists them all\n", len(pools)-most)
	}
}

func fleetHistoryCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "history", Short: "Show who applied which config, and when", Args: cobra.NoArgs}
	return withRemote(cmd, func(r *remote, _ []string) error {
		return ask(r, "GET", fleetRoute+"/history", nil, nil, printHistory)
	})
}

func printHistory(out io.Writer, all *[]api.Rollout) {
	const maxChanges = 5
	if len(*all) == 0 {
		fmt.Fprintln(out, "no config has been applied")
	}
	for _, r := range *all {
		title := fmt.Sprint("revision ", r.Revision)
		if r.Phase != api.Applied {
			title = "rolled back"
		} else if r.Restores > 0 {
			title += fmt.Sprintf(" (as revision %d was)", r.Restores)
		}
		fmt.Fprintf(out, "%s, %s, by %s\n", title, r.At.Format(time.RFC3339), plain(r.By))
		for _, line := range r.Changes[:min(len(r.Changes), maxChanges)] {
			fmt.Fprintln(out, " ", line)
		}
		if len(r.Changes) > maxChanges {
			fmt.Fprintln(out, "  and more")
		}
		if r.Reason != "" {
			fmt.Fprintln(out, "  why:", r.Reason)
		}
	}
}

func fleetShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "show [REVISION]", Short: "Print the domains, filters and limits, as a file that apply takes",
		Args: cobra.MaximumNArgs(1),
	}
	return withRemote(cmd, func(r *remote, args []string) error {
		body, err := r.Open(cmd.Context(), "GET", fleetRoute+"/config", url.Values{"revision": args}, nil)
		if err != nil {
			return err
		}
		defer body.Close()
		encoded, err := io.ReadAll(body)
		if err != nil {
			return err
		}
		var shared model.Config
		if err := json.Unmarshal(encoded, &shared); err != nil {
			return err
		}
		text := string(encoded) + "\n"
		if !r.json {
			text = shared.TOML()
		}
		_, err = io.WriteString(r.out, text)
		return err
	})
}

package main

import (
	"cmp"
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"softwired/internal/api"
)

func topCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "top",
		Short:   "Show which subscribers send and receive the most, and which have the most drops",
		Args:    cobra.NoArgs,
		Example: "  softwired top\n  softwired top --ports --seconds 60",
	}
	cmd.Flags().Int("seconds", 0, "watch for this long (default 2, or with --ports, 10)")
	ports := cmd.Flags().Bool("ports", false, "show who uses the most of their ports")
	cmd.Flags().IntP("count", "n", 10, "show this many in each list")
	fleetFlag(cmd)
	return withRemote(cmd, func(r *remote, _ []string) error {
		query := r.query("seconds", "count", "fleet")
		if *ports {
			return ask(r, "GET", "/v1/top/ports", query, nil, printPortUsage)
		}
		return ask(r, "GET", "/v1/top", query, nil, printTop)
	})
}

func printPortUsage(out io.Writer, usage *api.PortUsage) {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	defer w.Flush()
	list := func(title string, all []api.PortUser) {
		fmt.Fprintf(w, "\n%s\taddress\tPSID\tports\n", title)
		for _, u := range all {
			about := map[bool]string{true: "about "}[u.IsEstimate]
			fmt.Fprintf(w, "%s\t%s\t%d\t%s%d of %d, %d%%\n",
				u.IPv6Prefix, u.Address, u.PSID, about, u.InUse, u.Of, 100*u.InUse/max(u.Of, 1))
		}
	}
	printWarnings(w, usage.Missing...)
	fmt.Fprintf(w, "the ports that subscribers sent from, over %.1f s\n", usage.Seconds)
	list("fullest", usage.Ports)
	if len(usage.FirstRangeOnly) > 0 {
		list("only their first range", usage.FirstRangeOnly)
	}
}

func printTop(out io.Writer, top *api.Top) {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	defer w.Flush()
	list := func(title string, all []api.Talker, rate func(*api.Talker) string) {
		fmt.Fprintf(w, "\n%s\taddress\tPSID\trate\n", title)
		for _, t := range all {
			fmt.Fprintf(w, "%s\t%s\t%d\t%s", t.Subscriber, cmp.Or(t.Address, "none"), t.PSID, rate(&t))
			if t.Relay != "" {
				fmt.Fprint(w, "\tat ", plain(t.Relay))
			}
			fmt.Fprintln(w)
		}
	}
	printWarnings(w, top.Missing...)
	fmt.Fprintf(w, "estimated from samples, over %.1f s\n", top.Seconds)
	list("sending most", top.Senders, func(t *api.Talker) string {
		return speedText(t.Up.PacketsPerSecond, t.Up.BitsPerSecond)
	})
	list("receiving most", top.Receivers, func(t *api.Talker) string {
		return speedText(t.Down.PacketsPerSecond, t.Down.BitsPerSecond)
	})
	list("dropped most", top.Dropped, func(t *api.Talker) string { return api.Metric(t.DropsPerSecond) + "pps" })
}

package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/url"
	"strconv"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"softwired/internal/api"
)

func blockCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "block [SUBSCRIBER]",
		Short: "Drop one subscriber's traffic, both ways",
		Long: "Drop one subscriber's traffic, both ways. " +
			"The block outlasts a restart, and holds on the whole cluster.\n" +
			"Name the subscriber as for lookup: by address and port, or by prefix. " +
			"With none, this lists who is blocked.",
		Example: "  softwired block 192.0.2.18:1232 --for 1h --reason 'ticket 4711'\n" +
			"  softwired block 2001:db8:12:3400::/56 --undo",
		Args: cobra.MaximumNArgs(1),
	}
	period := cmd.Flags().String("for", "", "end the block after this `time`, such as 90m or 7d")
	undo := cmd.Flags().Bool("undo", false, "end the block now")
	reason := cmd.Flags().String("reason", "", "keep this `text` with the block")
	local := cmd.Flags().Bool("local", false, "only at this relay")
	cmd.MarkFlagsMutuallyExclusive("for", "undo")
	cmd.MarkFlagsMutuallyExclusive("reason", "undo")
	const route = "/v1/blocks"
	return withRemote(cmd, func(r *remote, args []string) error {
		query := withFlag(url.Values{"subscriber": args}, "local", *local)
		switch {
		case len(args) == 0 && (*undo || *period != "" || *reason != ""):
			return errors.New("no subscriber is named; give an address and port, or a prefix")
		case len(args) == 0:
			return ask(r, "GET", route, nil, nil, func(out io.Writer, all *[]api.Block) {
				for i := range *all {
					printBlock(out, &(*all)[i])
				}
				if len(*all) == 0 {
					fmt.Fprintln(out, "nobody is blocked")
				}
			})
		case *undo:
			return ask(r, "DELETE", route, query, nil, func(out io.Writer, b *api.Block) {
				fmt.Fprintln(out, b.Subscriber, "is no longer blocked")
				printWarnings(out, b.Warning)
			})
		case *reason != "":
			query.Set("reason", *reason)
		}
		if err := r.withSeconds(query, "seconds", "for", false); err != nil {
			return err
		}
		return ask(r, "POST", route, query, nil, printBlock)
	})
}

func printBlock(out io.Writer, b *api.Block) {
	fmt.Fprintln(out, b.Subscriber, "is blocked", termsOf(b, "block"))
	printWarnings(out, b.Warning)
}

// termsOf says until when, where, by whom and why a block or a limit holds.
func termsOf(b *api.Block, command string) string {
	until := command + " --undo"
	if !b.Until.IsZero() {
		until = b.Until.Format(time.RFC3339)
	}
	text := "until " + until
	if b.IsShared() {
		text += ", on the whole cluster"
	}
	if b.By != "" {
		text += ", by " + plain(b.By)
	}
	if b.Reason != "" {
		text += ": " + plain(b.Reason)
	}
	return text
}

func printWarnings(out io.Writer, warnings ...string) {
	for _, warning := range warnings {
		if warning != "" {
			fmt.Fprintln(out, "warning:", warning)
		}
	}
}

func topCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "top",
		Short:   "Show which subscribers send and receive the most, and which have the most drops",
		Args:    cobra.NoArgs,
		Example: "  softwired top\n  softwired top --ports --seconds 60",
	}
	seconds := cmd.Flags().Int("seconds", 0, "watch for this long (default 2, or with --ports, 10)")
	ports := cmd.Flags().Bool("ports", false, "show who uses the most of their ports")
	count := cmd.Flags().IntP("count", "n", 10, "show this many in each list")
	fleet := fleetFlag(cmd)
	return withRemote(cmd, func(r *remote, _ []string) error {
		query := withFlag(url.Values{"count": {strconv.Itoa(*count)}}, "fleet", *fleet)
		if cmd.Flags().Changed("seconds") {
			query.Set("seconds", strconv.Itoa(*seconds))
		}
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
	list("dropped most", top.Dropped, func(t *api.Talker) string { return metric(t.DropsPerSecond) + "pps" })
}

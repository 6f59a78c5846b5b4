package main

import (
	"errors"
	"fmt"
	"io"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/config/model"
)

const limitsRoute = "/v1/limits"

func limitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "limit [SUBSCRIBER...]",
		Short: "Hold one subscriber's traffic to a rate, each way",
		Long: "Hold one subscriber's traffic to a rate, each way, at each relay. " +
			"The limit takes the place of subscriber_rate, outlasts a restart, and holds on the whole cluster.\n" +
			"Name the subscriber as for lookup, or give - and one on each line of standard input. " +
			"With none, this lists the limits.",
		Example: "  softwired limit 192.0.2.18:1232 --rate 10M --for 1h\n" +
			"  softwired limit 2001:db8:12:3400::/56 --undo\n" +
			"  softwired limit - --rate 100M <basic-plan.txt",
	}
	rate := cmd.Flags().String("rate", "", "`bits` a second, such as 500k, 10M or 1.5G")
	period := cmd.Flags().String("for", "", "end the limit after this `time`, such as 90m or 7d")
	undo := cmd.Flags().Bool("undo", false, "end the limit now")
	reason := cmd.Flags().String("reason", "", "keep this `text` with the limit")
	local := cmd.Flags().Bool("local", false, "only at this relay")
	for _, other := range []string{"rate", "for", "reason"} {
		cmd.MarkFlagsMutuallyExclusive(other, "undo")
	}
	return withRemote(cmd, func(r *remote, args []string) error {
		query := withFlag(url.Values{}, "local", *local)
		body := io.Reader(strings.NewReader(strings.Join(args, "\n")))
		if len(args) == 1 && args[0] == "-" {
			body = cmd.InOrStdin()
		} else if len(args) == 1 {
			query["subscriber"] = args // where the log of a remote request shows it
			body = nil
		}
		switch {
		case len(args) == 0 && (*undo || *rate+*period+*reason != ""):
			return errors.New("no subscriber is named; give an address and port, or a prefix")
		case len(args) == 0:
			return ask(r, "GET", limitsRoute, nil, nil, printLimits)
		case *undo:
			return ask(r, "DELETE", limitsRoute, query, body, func(out io.Writer, l *api.Limited) {
				fmt.Fprintln(out, subjectOf(l), "no longer limited")
				printWarnings(out, l.Warning)
			})
		case *rate == "":
			return errors.New("no rate is given; add one such as --rate 10M, or --undo")
		}
		query.Set("rate", *rate)
		query.Set("reason", *reason)
		if err := r.withSeconds(query, "seconds", "for", false); err != nil {
			return err
		}
		return ask(r, "POST", limitsRoute, query, body, printLimited)
	})
}

func subjectOf(l *api.Limited) string {
	if l.Count > 1 {
		return fmt.Sprint(l.Count, " subscribers are")
	}
	return l.Subscriber.String() + " is"
}

func printLimited(out io.Writer, l *api.Limited) {
	rate := model.BitRate(l.BitsPerSecond)
	fmt.Fprintf(out, "%s limited to %sbit/s %s\n", subjectOf(l), rate, termsOf(&l.Block, "limit"))
	printWarnings(out, l.Warning)
}

func printLimits(out io.Writer, all *[]api.Limit) {
	for _, l := range *all {
		printLimited(out, &api.Limited{Limit: l})
	}
	if len(*all) == 0 {
		fmt.Fprintln(out, "nobody is limited")
	}
}

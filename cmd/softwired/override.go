package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/config/model"
)

const namingSubscribers = "Name the subscriber as for lookup, or give - and one on each line of standard input. " +
	"With none, this lists them."

func blockCommand() *cobra.Command {
	return overrideCommand(api.Block, &cobra.Command{
		Short: "Drop one subscriber's traffic, both ways",
		Long: "Drop one subscriber's traffic, both ways. " +
			"The block outlasts a restart, and holds on the whole cluster.\n" + namingSubscribers,
		Example: "  softwired block 192.0.2.18:1232 --for 1h --reason 'ticket 4711'\n" +
			"  softwired block 2001:db8:12:3400::/56 --undo",
	})
}

func limitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Short: "Hold one subscriber's traffic to a rate, each way",
		Long: "Hold one subscriber's traffic to a rate, each way, at each relay. " +
			"The limit takes the place of subscriber_rate, outlasts a restart, and holds on the whole cluster.\n" +
			namingSubscribers,
		Example: "  softwired limit 192.0.2.18:1232 --rate 10M --for 1h\n" +
			"  softwired limit 2001:db8:12:3400::/56 --undo\n" +
			"  softwired limit - --rate 100M <basic-plan.txt",
	}
	cmd.Flags().String("rate", "", "`bits` a second, such as 500k, 10M or 1.5G")
	return overrideCommand(api.Limit, cmd, "rate")
}

// overrideCommand completes the command of an action, which has some terms of its own.
func overrideCommand(action api.Action, cmd *cobra.Command, terms ...string) *cobra.Command {
	name := string(action)
	cmd.Use = name + " [SUBSCRIBER...]"
	periodFlag(cmd, "for", 0, "end the "+name+" after this `time`, such as 90m or 7d")
	undo := cmd.Flags().Bool("undo", false, "end the "+name+" now")
	cmd.Flags().String("reason", "", "keep this `text` with the "+name)
	cmd.Flags().Bool("local", false, "only at this relay")
	terms = append(terms, "for", "reason")
	for _, term := range terms {
		cmd.MarkFlagsMutuallyExclusive(term, "undo")
	}
	route := "/v1/" + name + "s"
	return withRemote(cmd, func(r *remote, args []string) error {
		query := r.query(append(terms, "local")...)
		body := io.Reader(strings.NewReader(strings.Join(args, "\n")))
		if len(args) == 1 && args[0] == "-" {
			body = cmd.InOrStdin()
		} else if len(args) == 1 {
			query["subscriber"] = args // where the log of a remote request shows it
			body = nil
		}
		switch {
		case len(args) == 0 && (*undo || len(r.query(terms...)) > 0):
			return errors.New("no subscriber is named; give an address and port, or a prefix")
		case len(args) == 0:
			return ask(r, "GET", route, nil, nil, func(out io.Writer, all *[]api.Overridden) {
				for i := range *all {
					printOverride(out, action, &(*all)[i])
				}
				if len(*all) == 0 {
					fmt.Fprintln(out, "nobody is", action.Participle())
				}
			})
		case *undo:
			return ask(r, "DELETE", route, query, body, func(out io.Writer, o *api.Overridden) {
				fmt.Fprintln(out, subjectOf(o), "no longer", action.Participle())
				printWarnings(out, o.Warning)
			})
		case action == api.Limit && !query.Has("rate"):
			return errors.New("no rate is given; add one such as --rate 10M, or --undo")
		}
		return ask(r, "POST", route, query, body, func(out io.Writer, o *api.Overridden) {
			printOverride(out, action, o)
		})
	})
}

func subjectOf(o *api.Overridden) string {
	if o.Count > 1 {
		return fmt.Sprint(o.Count, " subscribers are")
	}
	return o.Subscriber.String() + " is"
}

// printOverride says who has it, until when, where, by whom and why.
func printOverride(out io.Writer, action api.Action, o *api.Overridden) {
	text := subjectOf(o) + " " + action.Participle()
	if action == api.Limit {
		text += fmt.Sprintf(" to %sbit/s", model.BitRate(o.BitsPerSecond))
	}
	until := string(action) + " --undo"
	if !o.Until.IsZero() {
		until = o.Until.Format(time.RFC3339)
	}
	text += " until " + until
	if o.IsShared() {
		text += ", on the whole cluster"
	}
	if o.By != "" {
		text += ", by " + plain(o.By)
	}
	if o.Reason != "" {
		text += ": " + plain(o.Reason)
	}
	fmt.Fprintln(out, text)
	printWarnings(out, o.Warning)
}

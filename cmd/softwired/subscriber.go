package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/config/model"
	"softwired/internal/tools/diagnose"
	"softwired/internal/tools/lookup"
)

func subscriberCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "subscriber WHO",
		Short: "Say why one home is broken, from what every relay sees of it",
		Long: "Say why one home is broken, from what every relay sees of it. " +
			"WHO is an address and port, a prefix, or a customer.\nIt exits 1 if nobody has that.",
		Example: "  softwired subscriber 192.0.2.18:1232\n  softwired subscriber 'Ann Example' --seconds 10",
		Args:    cobra.MinimumNArgs(1),
	}
	cmd.Flags().Int("seconds", 3, "watch its packets for this long")
	return withRemote(cmd, func(r *remote, args []string) error {
		query := r.query("seconds")
		query.Set("query", strings.Join(args, " "))
		s, err := answerTo(r, "GET", "/v1/subscriber", query, nil, printSubscriber)
		if err == nil && s.Nobody != "" {
			return errors.New(s.Nobody)
		}
		return err
	})
}

func printSubscriber(out io.Writer, s *api.Subscriber) {
	access, _ := s.Access()
	fmt.Fprintf(out, "%s: %s\n", access, strings.ReplaceAll(string(s.State), "_", " "))
	for _, sentence := range s.Advice {
		printWrapped(out, "- %s", sentence)
	}
	fmt.Fprintln(out)
	if s.Nobody == "" {
		printHolding(out, s)
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if s.Seconds > 0 {
		fmt.Fprintf(w, "\npackets in %.0f s\tcame from it\tforwarded up\tforwarded down\n", s.Seconds)
		for _, at := range s.Relays {
			fmt.Fprintf(w, "%s\t%d\t%d\t%d\n", plain(at.Name), at.Arrived, at.Up, at.Down)
		}
	}
	printDrops(w, "its drops", s.Drops)
	printDrops(w, "for nobody at its address", s.AddressDrops)
	w.Flush()
	printWarnings(out, s.Missing...)
}

func printHolding(out io.Writer, s *api.Subscriber) {
	line := func(name, format string, args ...any) {
		fmt.Fprintf(out, "%-10s%s\n", name, fmt.Sprintf(format, args...))
	}
	if s.Customer != "" {
		line("customer", "%q", s.Customer)
	}
	line("address", "%s", diagnose.AddressText(&s.Holder))
	line("given by", "%s", diagnose.SourceText(&s.Holder))
	line("ports", "%s", lookup.PortText(s.PortCount, s.Ports, "\n"+strings.Repeat(" ", 10)))
	if s.Seconds > 0 {
		line("in use", "%s, during the watch", counted(len(s.PortsInUse), "port"))
	}
	if s.BitsPerSecond > 0 {
		line("rate", "%sbit/s", model.BitRate(s.BitsPerSecond))
	}
}

func printDrops(w io.Writer, title string, all []api.Drop) {
	const most = 8
	if len(all) == 0 {
		return
	}
	fmt.Fprintf(w, "\n%s\tway\tpackets\tlast\trelay\n", title)
	for _, d := range all[:min(len(all), most)] {
		fmt.Fprintf(w, "%s\t%s\t%d\t%s\t%s\n",
			d.Reason, d.Direction, d.Count, diagnose.Ago(d.Time, time.Now()), plain(d.Relay))
	}
	if len(all) > most {
		fmt.Fprintf(w, "and %d older; --json lists them all\n", len(all)-most)
	}
	fmt.Fprintln(w, "the last was", strings.Join(all[0].Headers[:min(len(all[0].Headers), 1)], ""))
}

package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/store/state"
	"softwired/internal/subscribers/overrides"
	"softwired/internal/tools/capture/describe"
	"softwired/internal/tools/capture/replay"
	"softwired/relay"
)

func replayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "replay",
		Short:   "Run captures through the relay, with no device and no root",
		Example: "  softwired replay --config relay.toml --internet-in in.pcap --access-out out.pcap --explain",
		Args:    cobra.NoArgs,
	}
	var r replay.Replay
	flags := cmd.Flags()
	flags.StringVar(&r.Internet.In, "internet-in", "",
		"a `capture` of what arrives on the internet port, or - for standard input")
	flags.StringVar(&r.Access.In, "access-in", "",
		"a `capture` of what arrives on the access port, or - for standard input")
	flags.StringVar(&r.Internet.Out, "internet-out", "", "write what leaves the internet port to this `capture`")
	flags.StringVar(&r.Access.Out, "access-out", "", "write what leaves the access port to this `capture`")
	explain := flags.Bool("explain", false, "print each packet's rule and verdict, and why it was dropped")

	return withConfig(cmd, func(c *config.Config) error {
		out := bufio.NewWriter(cmd.OutOrStdout())
		defer out.Flush()
		r.Config = c
		r.Warn = func(warning string) { fmt.Fprintln(cmd.ErrOrStderr(), "softwired: warning:", warning) }
		stored, err := state.Open(c.StateDir)
		if err == nil {
			r.Blocked, err = overrides.Blocked(stored)
		}
		if err != nil && !errors.Is(err, fs.ErrPermission) { // a replay needs no root
			r.Warn(err.Error())
		}
		if *explain {
			n := 0
			r.Explain = func(e api.Event) {
				n++
				fmt.Fprint(out, describe.Text(&e, n))
			}
		}
		bar := progress(cmd, sizeOf(r.Internet.In)+sizeOf(r.Access.In), "replaying")
		r.Progress = bar
		if *explain && isTerminal(cmd.OutOrStdout()) {
			r.Progress = io.Discard
		}
		counters, err := r.Run()
		bar.erase()
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "received %d: forwarded %d, consumed %d, held %d",
			counters.Received, counters.Forwarded, counters.Consumed, counters.Held)
		for i, reason := range relay.DropReasons() {
			if n := counters.Dropped[i]; n > 0 {
				fmt.Fprintf(out, ", dropped %d as %s", n, reason)
			}
		}
		for _, f := range counters.Filters {
			fmt.Fprintf(out, "\nfilter %q: matched %d, dropped %d", f.Name, f.Packets, f.Dropped)
		}
		if r.Skipped > 0 {
			fmt.Fprintf(out, "\nskipped %s that a relay had sent: the capture has both directions",
				counted(r.Skipped, "frame"))
		}
		fmt.Fprintln(out)
		return nil
	})
}

package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strconv"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/mgmt"
	"softwired/internal/tools/capture"
	"softwired/internal/tools/capture/describe"
)

func traceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trace [ADDRESS | ADDRESS:PORT | PREFIX]",
		Short: "Show the next packets of a live relay, each with its rule and verdict",
		Long: "Show the next packets of a live relay. The address may be of either family, " +
			"and on either side of the relay.",
		Example: "  softwired trace 192.0.2.18:1232\n  softwired trace 2001:db8:12:3400::/56 --verdict dropped\n" +
			"  softwired trace --verdict spoofed_source --count 100 --pcapng spoofed.pcapng",
		Args: cobra.MaximumNArgs(1),
	}
	flags := cmd.Flags()
	flags.IntP("port", "p", 0, "only packets from or to this `port`")
	flags.String("verdict", "",
		"only this `verdict`: forwarded, consumed, held, dropped, or a reason for a drop")
	count := flags.IntP("count", "n", 10, "stop after this many packets")
	flags.Int("seconds", 60, "stop after this long")
	pcapng := flags.String("pcapng", "", "write the packets to this `file`, or - for standard output")
	overwrite := flags.Bool("overwrite", false, "with --pcapng: write to the file even if it is there, or is a link")
	fleetFlag(cmd)

	return withRemote(cmd, func(r *remote, args []string) error {
		query := r.query("verdict", "count", "seconds", "port", "fleet")
		query["address"] = args
		if both, err := netip.ParseAddrPort(query.Get("address")); err == nil {
			query.Set("address", both.Addr().String())
			query.Add("port", strconv.Itoa(int(both.Port()))) // after any of --port, which then counts
		}
		ctx, stop := untilStopped(cmd)
		defer stop()
		stream, err := r.Open(ctx, "GET", "/v1/trace", query, nil)
		if err != nil {
			return err
		}
		defer stream.Close()
		printWarnings(cmd.ErrOrStderr(), stream.Header.Values(mgmt.LeftOutHeader)...)
		show, finish, err := tracePrinter(r, *pcapng, *overwrite)
		if err != nil {
			return err
		}

		seen := 0
		events := json.NewDecoder(stream)
		for err == nil {
			var line struct {
				api.Event
				api.Error
			}
			err = events.Decode(&line)
			if line.Message != "" {
				err = &line.Error
			} else if err == nil {
				seen++
				err = show(seen, &line.Event)
			}
		}
		if errors.Is(err, io.EOF) || ctx.Err() != nil {
			err = nil
		}
		if seen < *count || *pcapng != "" {
			fmt.Fprintf(cmd.ErrOrStderr(), "%s matched\n", counted(seen, "packet"))
		}
		return errors.Join(err, finish())
	})
}

func tracePrinter(
	r *remote, pcapng string, overwrite bool,
) (show func(int, *api.Event) error, finish func() error, err error) {
	out := r.out
	finish = func() error { return nil }
	switch {
	case pcapng == "" && r.json:
		return func(_ int, e *api.Event) error { return printJSON(out, e) }, finish, nil
	case pcapng == "":
		return func(n int, e *api.Event) error {
			_, err := io.WriteString(out, describe.Text(e, n))
			return err
		}, finish, nil
	case pcapng != "-":
		file, err := capture.CreateFile(pcapng, overwrite)
		if err != nil {
			return nil, nil, err
		}
		out = file
		finish = file.Close
	}
	file, err := capture.NewAnnotator(out)
	return func(n int, e *api.Event) error {
		err := file.Write(e.Time, e.In.Port, false, e.In.Frame, fmt.Sprintf("%d: %s", n, describe.Outcome(e)))
		for _, p := range e.Out {
			err = errors.Join(err, file.Write(e.Time, p.Port, true, p.Frame, fmt.Sprintf("%d: sent", n)))
		}
		return err
	}, finish, err
}

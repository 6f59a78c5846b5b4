package main

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/mgmt/flowspec"
)

func flowspecCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "flowspec", Short: "Print BIRD's FlowSpec routes for the subscribers who are flooded", Args: cobra.NoArgs,
		Long: "Print BIRD's FlowSpec routes for the subscribers who are flooded. " +
			"Each matches one address and some of that subscriber's ports, and holds them to its rate.\n" +
			"With --announce, it keeps those routes in a file that BIRD includes, until it is stopped.",
		Example: "  softwired flowspec\n  softwired flowspec --announce /run/softwired-flowspec/flow4.conf",
	}
	var a flowspec.Announcer
	cmd.Flags().IntVar(&a.Most, "most", 1000, "write at most this `number` of routes")
	cmd.Flags().IntVar(&a.Ranges, "ranges", flowspec.SafeRanges,
		"put at most this `number` of ranges of ports in one route")
	cmd.Flags().BoolVar(&a.IPv6, "ipv6", false, "write the routes for floods of IPv6, as in 6rd, and not of IPv4")
	cmd.Flags().StringVar(&a.File, "announce", "", "keep the routes in this `file`, and tell BIRD of each change")
	cmd.Flags().StringVar(&a.BIRDSocket, "bird-socket", "", "with --announce: the `path` of BIRD's control socket")
	cmd.Flags().DurationVar(&a.Hold, "hold", 5*time.Minute,
		"with --announce: keep a route for this `time` after its flood was last seen")
	return withRemote(cmd, func(r *remote, _ []string) error {
		a.Log = cmd.ErrOrStderr()
		a.Floods = func(ctx context.Context) (floods []api.Flood, err error) {
			err = r.Call(ctx, "GET", "/v1/floods", nil, nil, &floods)
			return floods, err
		}
		a.Rate = func(ctx context.Context, query string) (rate api.Rate, err error) {
			err = r.Call(ctx, "GET", "/v1/rate", url.Values{"query": {query}}, nil, &rate)
			return rate, err
		}
		if a.Ranges < 1 || a.Ranges > flowspec.MostRanges {
			return fmt.Errorf("--ranges is out of range; give 1 to %d", flowspec.MostRanges)
		}
		if a.Most < 0 || a.Hold < time.Second {
			return errors.New("--most is below 0, or --hold is below 1s; give more")
		}
		if a.File != "" {
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
			defer stop()
			return a.Run(ctx)
		}
		floods, err := a.Floods(cmd.Context())
		if err != nil {
			return err
		}
		if r.json {
			return printJSON(r.out, floods)
		}
		floods = a.StillLimited(cmd.Context(), floods, func(*api.Flood) {})
		_, err = fmt.Fprint(r.out, flowspec.Routes(floods, a.Options))
		return err
	})
}

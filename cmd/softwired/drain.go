package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"softwired/internal/api"
)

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
	cmd.Flags().Bool("hold", false, "stay drained across restarts too, until --undo")
	gateFlags(cmd)
	for _, other := range []string{"hold", "dry-run", "force"} {
		cmd.MarkFlagsMutuallyExclusive("undo", other)
	}
	return withRemote(cmd, func(r *remote, _ []string) error {
		method := "POST"
		if *undo {
			method = "DELETE"
		}
		query := r.query("hold", "dry-run", "force")
		return ask(r, method, "/v1/drain", query, nil, func(out io.Writer, h *api.Health) {
			if r.flag("dry-run") {
				fmt.Fprintln(out, "a dry run, so nothing has changed; the relay would be drained")
				return
			}
			fmt.Fprintln(out, healthText(h))
			if h.Draining {
				fmt.Fprintln(out, "follow the traffic with status --watch, and end this with drain --undo")
			}
		})
	})
}

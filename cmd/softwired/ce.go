package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/ce"
	"softwired/internal/config"
	"softwired/internal/sys/logging"
	"softwired/internal/tools/lookup"
	"softwired/relay"
)

func ceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "ce", Short: "Make this machine a subscriber's router: the customer edge, or CE", Args: cobra.NoArgs,
	}
	return asService(cmd, func(ctx context.Context, path string, log *logging.Log) error {
		c, err := config.Load(path)
		if err != nil {
			return err
		}
		return ce.Run(ctx, c, log.Logger)
	})
}

// checkCE says what a CE's prefix gets.
func checkCE(out io.Writer, c *config.Config) error {
	if c.CE.DHCPv6 != "" {
		fmt.Fprintf(out, "the CE asks for its prefix on %s\n", c.CE.DHCPv6)
		return nil
	}
	if c.CE.DHCPv4 != "" {
		fmt.Fprintf(out, "the CE asks for the parameters of 6rd on %s\n", c.CE.DHCPv4)
		return nil
	}
	softwire, err := ce.Derive(c.CE, c.Table, c.CE.Prefix)
	if err != nil {
		return fmt.Errorf("%s: %w", c.Path, err)
	}
	fmt.Fprintln(out, "the CE:", softwire)
	return nil
}

func printCEStatus(out io.Writer, s *api.CEStatus) {
	if s.Holder == nil {
		fmt.Fprintf(out, "CE on %s: waiting for %s\n", s.Interface, s.Waiting)
		return
	}
	s.PrefixBits, s.PortBits = nil, nil
	fmt.Fprintf(out, "CE on %s: %s  in use       %d of %d ports\n",
		s.Interface, lookup.Text(s.Holder), s.PortsInUse, s.PortCount)
	fmt.Fprintf(out, "  flows        %d of %d; %d have had to share a port, and %d were refused\n",
		s.Sessions, relay.MaxSessions, s.SharedFlows, s.RefusedFlows)
	fmt.Fprintf(out, "  packets      %d received, %d forwarded; dropped: %s\n",
		s.Received, s.Forwarded, dropText(s.Dropped))
}

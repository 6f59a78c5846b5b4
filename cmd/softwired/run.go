package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"softwired/internal/mgmt/gateway"
	"softwired/internal/sys/logging"
)

func runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the relay on DPDK",
		Long: "Run the relay on DPDK. SIGHUP reloads the config; SIGTERM or Ctrl-C stops it.\n" +
			"If the config has changed in a way that a reload would refuse, it runs what it last ran, and warns.",
		Args: cobra.NoArgs,
	}
	force := cmd.Flags().Bool("force", false, "take the config although subscribers are cut off or renumbered")
	return asService(cmd, func(ctx context.Context, path string, log *logging.Log) error {
		return runRelay(ctx, path, *force, log)
	})
}

func gatewayCommand() *cobra.Command {
	return &cobra.Command{
		Use: gateway.Command, Hidden: true, Short: "Serve [api] for the relay that started this",
		RunE: func(*cobra.Command, []string) error { return runGateway() },
	}
}

// asService has cmd run with a config's path and a log, until it is told to stop.
func asService(
	cmd *cobra.Command,
	serve func(ctx context.Context, path string, log *logging.Log) error,
) *cobra.Command {
	path := configFlag(cmd)
	format := cmd.Flags().String("log-format", "text", "text or json")
	level := cmd.Flags().String("log-level", "info", "debug, info, warn or error")
	cmd.RunE = func(*cobra.Command, []string) error {
		log, err := logging.New(cmd.ErrOrStderr(), *format, *level)
		if err != nil {
			return err
		}
		defer func() { _ = log.Sync() }() // there is nowhere left to report a failure
		signal.Ignore(syscall.SIGPIPE)    // losing the reader of the log must not stop forwarding
		ctx, stop := untilStopped(cmd)
		defer stop()
		return serve(ctx, *path, log)
	}
	return cmd
}

// untilStopped returns a context that ends on SIGTERM or Ctrl-C.
func untilStopped(cmd *cobra.Command) (context.Context, context.CancelFunc) {
	return signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
}

//go:build linux && cgo

// Softwired-bench tests any border relay at the other end of its cables. docs/testing.md leads to a report.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/spf13/cobra"

	"softwired/bench/internal/rig"
)

// The rig's forwarders are started from the main thread, since they die with the thread that started them.
func init() { runtime.LockOSThread() }

func main() {
	signal.Ignore(syscall.SIGPIPE) // a closed pipe must not cost the report, or keep hugepages from being given back
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err := newRoot().ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "softwired-bench:", err)
		os.Exit(1)
	}
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:               "softwired-bench",
		Short:             "Test a border relay",
		SilenceErrors:     true,
		SilenceUsage:      true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
	}
	root.AddCommand(runCommand(), &cobra.Command{
		Use:                "rig",
		Short:              "Measure softwired beside a bare wire, on this machine alone",
		DisableFlagParsing: true,
		RunE:               func(cmd *cobra.Command, args []string) error { return rig.Main(cmd.Context(), args) },
	})
	return root
}

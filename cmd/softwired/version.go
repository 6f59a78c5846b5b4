package main

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"softwired/pktio/dpdk"
)

var release = "0.3.0"

// commit is set by the Makefile.
var commit string

func builtFrom() string {
	if commit != "" {
		return commit
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				return setting.Value
			}
		}
	}
	return "unknown"
}

func versionText() string {
	return fmt.Sprintf("%s, commit %s, %s, %s",
		release, builtFrom(), cmp.Or(dpdk.Version(), "no DPDK"), runtime.Version())
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Name the release, the commit and DPDK", Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) { fmt.Fprintln(cmd.OutOrStdout(), "softwired", versionText()) },
	}
}

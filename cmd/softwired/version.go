package main

import (
	"cmp"
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"softwired/internal/version"
	"softwired/pktio/dpdk"
)

func versionText() string {
	return fmt.Sprintf("%s, commit %s, %s, %s", version.Release, version.Commit(), cmp.Or(dpdk.Version(), "no DPDK"), runtime.Version())
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Name the release, the commit and DPDK", Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) { fmt.Fprintln(cmd.OutOrStdout(), "softwired", versionText()) },
	}
}

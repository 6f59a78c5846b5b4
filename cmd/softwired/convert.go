package main

import (
	"fmt"
	"io"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"softwired/internal/tools/convert"
)

func convertCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "convert FILE", Short: "Turn the config of VPP, Snabb or Jool into one for softwired", Args: exactly(1),
		Long: "Turn the config of VPP, Snabb or Jool, or instance data of RFC 8676, into one for softwired.\n" +
			"It lists whatever it cannot carry over, and overwrites no file. Name the file - to read standard input.",
		Example: "  softwired convert --from snabb lwaftr.conf --out new\n" +
			"  vppctl show map domain | softwired convert --from vpp - --out new --strict",
	}
	from := cmd.Flags().String("from", "", "the file's `format`: "+strings.Join(convert.Formats(), ", "))
	dir := cmd.Flags().String("out", "", "write "+convert.ConfigName+" and its binding files in this `folder`")
	strict := cmd.Flags().Bool("strict", false, "write nothing if anything cannot be carried over")
	acceptsLosses := cmd.Flags().Bool("accept-losses", false,
		"write it even if it forwards or drops other packets than the source did")
	isFleet := cmd.Flags().Bool("fleet", false,
		"write "+convert.SharedName+" for a fleet to share, a relay's own config, and the bindings to import")
	etcd := cmd.Flags().StringSlice("etcd", []string{"http://127.0.0.1:2379"}, "with --fleet: the `URLs` of etcd")
	_ = cmd.MarkFlagRequired("from")
	_ = cmd.MarkFlagRequired("out")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		debug.SetGCPercent(50) // a million bindings then fit in 500 MB
		in, name, err := openInput(cmd, args[0])
		if err != nil {
			return err
		}
		defer in.Close()
		result, err := convert.Convert(*from, name, in)
		if err != nil {
			return err
		}
		for _, note := range result.Notes {
			fmt.Fprintf(cmd.ErrOrStderr(), "warning: %s: %s\n", name, note)
		}
		if *strict && len(result.Notes) > 0 {
			return fmt.Errorf("%s: not all of it can be carried over, so nothing was written; "+
				"change those lines, or leave out --strict", name)
		}
		if result.Losses > 0 && !*acceptsLosses {
			return fmt.Errorf("%s: the new relay may not pass the same packets as this one, so nothing was written; "+
				"change those lines, or add --accept-losses", name)
		}
		if *isFleet {
			result.ForFleet(*etcd)
		}
		paths, err := result.Write(*dir)
		if err != nil {
			return err
		}
		printConverted(cmd.OutOrStdout(), result, paths)
		if *isFleet {
			fmt.Fprintf(cmd.OutOrStdout(), "then start a relay with that, and run:\n  %s\n",
				strings.Join(result.FleetCommands(*dir), "\n  "))
		}
		return nil
	}
	return cmd
}

func printConverted(out io.Writer, result *convert.Result, paths []string) {
	domains, rules, bindings := result.Summary()
	fmt.Fprintf(out, "wrote %s, with %s, %s and %s\n", strings.Join(paths, " and "),
		counted(domains, "domain"), counted(rules, "rule"), counted(bindings, "binding"))
	fmt.Fprintf(out, "next, run softwired check %s, which says what its links still need\n", paths[len(paths)-1])
}

// Softwired is a border relay: it gives IPv4 to the subscribers of an IPv6-only access network.
package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"softwired/internal/config"
)

const defaultConfig = "/etc/softwired/softwired.toml"

func main() {
	if err := newRoot().Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "softwired:", err)
		os.Exit(1)
	}
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "softwired",
		Short: "A border relay for MAP-T, MAP-E, lw4o6, 6rd, SIIT and the designs before them",
		Long: "softwired is a border relay. It gives IPv4 to subscribers on an IPv6-only access network, " +
			"many to an address.\n" +
			"To set one up, use plan, check and run. When something is wrong, start with status, " +
			"or for one home, with subscriber.",
		Version:       versionText(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
	})
	root.AddCommand(runCommand(), ceCommand(), checkCommand(), lookupCommand(), planCommand(), replayCommand(),
		statusCommand(), reloadCommand(), drainCommand(), traceCommand(), topCommand(), blockCommand(),
		limitCommand(), flowspecCommand(), bindingCommand(), fleetCommand(), gatewayCommand(), versionCommand(),
		convertCommand(), subscriberCommand(), consoleCommand(), bundleCommand(),
		provisionCommand(), manualCommand())
	useDecimals(root)
	return root
}

func configFlag(cmd *cobra.Command) *string {
	return cmd.Flags().StringP("config", "c", defaultConfig, "the config `file`")
}

// withConfig gives cmd the --config flag, and has it run with that file loaded. An argument may name the file instead.
func withConfig(cmd *cobra.Command, run func(c *config.Config) error) *cobra.Command {
	path := configFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if len(args) > 0 && cmd.Flags().Changed("config") {
			return fmt.Errorf("both %s and %s are given as the config; name one", args[0], *path)
		}
		if len(args) > 0 {
			*path = args[0]
		}
		c, err := config.Load(*path)
		if err != nil {
			return err
		}
		return run(c)
	}
	return cmd
}

func printJSON(w io.Writer, value any) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

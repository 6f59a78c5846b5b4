package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"softwired/internal/config"
)

// manualCommand prints the man page, for packaging. It comes from the help, so the two cannot drift.
func manualCommand() *cobra.Command {
	return &cobra.Command{Use: "manual", Hidden: true, Args: cobra.NoArgs, Run: func(cmd *cobra.Command, _ []string) {
		out := cmd.OutOrStdout()
		root := cmd.Root()
		fmt.Fprintf(out, ".TH SOFTWIRED 8 \"\" \"softwired %s\"\n.SH NAME\nsoftwired \\- %s\n.SH COMMANDS\n",
			release, roff(root.Short))
		eachCommand(root, func(cmd *cobra.Command) {
			fmt.Fprintf(out, ".SS %s\n%s\n", roff(cmd.UseLine()), roff(cmp.Or(cmd.Long, cmd.Short+".")))
			fmt.Fprintf(out, ".PP\n.nf\n%s\n.fi\n",
				roff(strings.TrimRight(cmd.LocalFlags().FlagUsagesWrapped(72)+"\n"+cmd.Example, "\n")))
		})
		fmt.Fprintf(out, ".SH FILES\n.TP\n%s\nThe config.\n.TP\n%s\nThe management socket.\n",
			defaultConfig, config.DefaultSocket)
		fmt.Fprint(out, ".SH EXIT STATUS\n0 on success; 1 and a message on standard error otherwise.\n.SH SEE ALSO\n"+
			"The manual and the examples in /usr/share/doc/softwired.\n")
	}}
}

// eachCommand visits the commands that are worth a place in a manual.
func eachCommand(parent *cobra.Command, visit func(*cobra.Command)) {
	for _, cmd := range parent.Commands() {
		if cmd.IsAvailableCommand() && cmd.Name() != "completion" {
			visit(cmd)
			eachCommand(cmd, visit)
		}
	}
}

var roff = strings.NewReplacer(`\`, `\e`, "-", `\-`, "\n.", "\n\\&.").Replace

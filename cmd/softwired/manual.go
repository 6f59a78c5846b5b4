package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// manualCommand writes a man page for each command, for packaging. They come from the help, so the two cannot drift.
func manualCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "manual FOLDER", Hidden: true, Args: exactly(1)}
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		root := cmd.Root()
		root.DisableAutoGenTag = true
		root.CompletionOptions.HiddenDefaultCmd = true
		return doc.GenManTree(root, &doc.GenManHeader{Section: "8", Source: "softwired " + release}, args[0])
	}
	return cmd
}

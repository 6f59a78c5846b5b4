package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"softwired/internal/mgmt/bundle"
	"softwired/internal/sys/textfile"
)

func bundleCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "support-bundle FILE.tar.gz",
		Short: "Write what a maintainer needs in order to help, with no key, payload or customer in it",
		Args:  exactly(1),
	}
	withRemote(cmd, func(r *remote, args []string) error {
		path := args[0]
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("%s is there already; remove it, or give another name", path)
		} else if err != nil {
			return textfile.Explain(path, err)
		}
		gaps, err := bundle.Write(cmd.Context(), file, bundle.Source{
			Relay: r.Client, Version: versionText(), IsLocal: !r.isRemote,
			Config: cmp.Or(cmd.Flag("config").Value.String(), defaultConfig),
		})
		if err := errors.Join(err, file.Close()); err != nil {
			os.Remove(path)
			return fmt.Errorf("%s: %w; check the disk", path, err)
		}
		printWarnings(cmd.ErrOrStderr(), gaps...)
		if len(gaps) > 0 {
			return fmt.Errorf("%s was written, but lacks %s", path, counted(len(gaps), "part"))
		}
		fmt.Fprintln(r.out, "wrote", path)
		return nil
	})
	_ = cmd.Flags().MarkHidden("json") // the flag is there
	return cmd
}

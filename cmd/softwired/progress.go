package main

import (
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
)

// progress returns a bar for size bytes, or -1 if that is not known. It shows only on a terminal.
func progress(cmd *cobra.Command, size int64, doing string) *progressbar.ProgressBar {
	out := cmd.ErrOrStderr()
	return progressbar.NewOptions64(size, progressbar.OptionSetWriter(out), progressbar.OptionSetVisibility(isTerminal(out)),
		progressbar.OptionSetDescription(doing), progressbar.OptionShowBytes(true), progressbar.OptionThrottle(100*time.Millisecond))
}

// sizeOf returns the size of a regular file, or 0.
func sizeOf(path string) int64 {
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
		return info.Size()
	}
	return 0
}

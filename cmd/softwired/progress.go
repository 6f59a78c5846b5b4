package main

import (
	"cmp"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
)

// A bar shows how much has been written to it. It never fails, even if a file outgrows its size.
type bar struct{ *progressbar.ProgressBar }

func (b bar) Write(p []byte) (int, error) {
	_ = b.Add(len(p))
	return len(p), nil
}

// erase takes the bar off the terminal. If that fails, nobody is reading it.
func (b bar) erase() { _ = b.Clear() }

// progress returns a bar for size bytes, or 0 if that is not known. It shows only on a terminal.
func progress(cmd *cobra.Command, size int64, doing string) bar {
	out := cmd.ErrOrStderr()
	return bar{
		progressbar.NewOptions64(cmp.Or(size, -1), progressbar.OptionSetWriter(out),
			progressbar.OptionSetVisibility(isTerminal(out)),
			progressbar.OptionSetDescription(doing), progressbar.OptionShowBytes(true),
			progressbar.OptionThrottle(100*time.Millisecond),
			progressbar.OptionSetSpinnerChangeInterval(0)),
	}
}

// progressBeside is progress for a command that prints as it goes. It shows nothing if that is to the terminal too.
func progressBeside(cmd *cobra.Command, size int64, doing string) bar {
	if isTerminal(cmd.OutOrStdout()) {
		return bar{progressbar.DefaultSilent(-1)}
	}
	return progress(cmd, size, doing)
}

// sizeOf returns the size of a regular file, or 0.
func sizeOf(path string) int64 {
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
		return info.Size()
	}
	return 0
}

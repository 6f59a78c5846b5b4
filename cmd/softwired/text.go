package main

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"softwired/internal/api"

	"github.com/mitchellh/go-wordwrap"
	"golang.org/x/term"
)

// printWrapped breaks a line between words, and indents what follows.
func printWrapped(out io.Writer, format string, args ...any) {
	const columns, indent = 80, "  "
	text := wordwrap.WrapString(fmt.Sprintf(format, args...), uint(columns-len(indent)))
	fmt.Fprintln(out, strings.ReplaceAll(text, "\n", "\n"+indent))
}

func speedText(packets, bits float64) string {
	return api.Metric(packets) + "pps " + api.Metric(bits) + "bit/s"
}

func counted(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// plain quotes text that could disturb a terminal or a table.
func plain(text string) string {
	if quoted := strconv.Quote(text); quoted[1:len(quoted)-1] != text {
		return quoted
	}
	return text
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

func printWarnings(out io.Writer, warnings ...string) {
	for _, warning := range warnings {
		if warning != "" {
			fmt.Fprintln(out, "warning:", warning)
		}
	}
}

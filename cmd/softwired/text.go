package main

import (
	"fmt"
	"io"
	"math"
	"os"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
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
	return metric(packets) + "pps " + metric(bits) + "bit/s"
}

// metric returns n with its SI prefix, ready for a unit.
func metric(n float64) string {
	value, prefix := humanize.ComputeSI(math.Round(n))
	return humanize.FtoaWithDigits(value, 1) + " " + prefix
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

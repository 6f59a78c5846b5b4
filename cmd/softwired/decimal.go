package main

import (
	"errors"
	"strconv"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// A decimal is a flag's number. The library would read 010 as 8, and people pad numbers with zeros.
type decimal struct{ pflag.Value }

func (d decimal) Set(text string) error {
	n, err := strconv.Atoi(text)
	if err != nil {
		return errors.New("write a whole number in decimal")
	}
	return d.Value.Set(strconv.Itoa(n))
}

// useDecimals has a command, and all beneath it, read numbers so.
func useDecimals(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if f.Value.Type() == "int" {
			f.Value = decimal{f.Value}
		}
	})
	for _, sub := range cmd.Commands() {
		useDecimals(sub)
	}
}

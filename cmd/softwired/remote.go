package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/url"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"softwired/internal/config"
	"softwired/internal/mgmt"
)

// A remote is a command's line to the running process.
type remote struct {
	*mgmt.Client
	cmd  *cobra.Command
	out  io.Writer
	json bool
}

// withRemote gives cmd the flags --socket and --json, and has it run with a client.
func withRemote(cmd *cobra.Command, run func(r *remote, args []string) error) *cobra.Command {
	r := &remote{cmd: cmd}
	socket := cmd.Flags().StringP("socket", "s", config.DefaultSocket, "the `path` of the management socket")
	cmd.Flags().BoolVar(&r.json, "json", false, "print JSON")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if _, err := os.Stat(*socket); err != nil && !cmd.Flags().Changed("socket") {
			if _, err := os.Stat(config.DefaultCESocket); err == nil {
				*socket = config.DefaultCESocket
			}
		}
		r.Client, r.out = mgmt.NewClient(*socket), cmd.OutOrStdout()
		return run(r, args)
	}
	return cmd
}

// ask makes one request, and prints the answer as it came or through show.
func ask[T any](r *remote, method, path string, query url.Values, body io.Reader, show func(io.Writer, *T)) error {
	var raw json.RawMessage
	if err := r.Call(r.cmd.Context(), method, path, query, body, &raw); err != nil {
		return err
	}
	if r.json {
		return printJSON(r.out, raw)
	}
	var value T
	if err := json.Unmarshal(raw, &value); err != nil {
		return fmt.Errorf("the answer cannot be read: %w; use the softwired of the running version", err)
	}
	show(r.out, &value)
	return nil
}

func reloadCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "reload", Short: "Have the relay read its config again, with no packet lost", Args: cobra.NoArgs}
	return withRemote(cmd, func(r *remote, _ []string) error {
		return ask(r, "POST", "/v1/reload", nil, nil, func(out io.Writer, result *mgmt.Reloaded) {
			if len(result.Changes) == 0 {
				result.Changes = []string{"nothing changed"}
			}
			fmt.Fprintf(out, "generation %d\n  %s\n", result.Generation, strings.Join(result.Changes, "\n  "))
		})
	})
}

func drainCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "drain", Short: "Withdraw the relay's routes ahead of maintenance; it keeps forwarding", Args: cobra.NoArgs}
	undo := cmd.Flags().Bool("undo", false, "announce the routes again")
	return withRemote(cmd, func(r *remote, _ []string) error {
		method := "POST"
		if *undo {
			method = "DELETE"
		}
		return ask(r, method, "/v1/drain", nil, nil, func(out io.Writer, h *mgmt.Health) {
			if fmt.Fprintln(out, healthText(h)); h.Draining {
				fmt.Fprintln(out, "follow the traffic with status --watch, and end this with drain --undo")
			}
		})
	})
}

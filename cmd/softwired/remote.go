package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"softwired/internal/config"
	"softwired/internal/config/model"
	"softwired/internal/mgmt"
	"softwired/internal/sys/textfile"
)

// A remote is a command's line to the running process.
type remote struct {
	*mgmt.Client
	cmd  *cobra.Command
	out  io.Writer
	json bool

	isRemote bool
}

// withRemote gives cmd the flags that name a relay and --json, and has it run with a client.
func withRemote(cmd *cobra.Command, run func(r *remote, args []string) error) *cobra.Command {
	r := &remote{cmd: cmd}
	socket := cmd.Flags().StringP("socket", "s", config.DefaultSocket, "the `path` of the management socket")
	path := cmd.Flags().StringP("config", "c", "", "use the socket that this config `file` names")
	cmd.Flags().BoolVar(&r.json, "json", false, "print JSON")
	target := targetFlags(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) (err error) {
		r.out = cmd.OutOrStdout()
		switch {
		case target.isRemote():
			r.isRemote = true
			if r.Client, err = target.client(); err != nil {
				return err
			}
			return run(r, args)
		case cmd.Flags().Changed("socket"):
		case *path != "":
			if *socket, err = config.SocketOf(*path); err != nil {
				return err
			}
		default:
			*socket = usualSocket()
		}
		r.Client = localClient(*socket)
		return run(r, args)
	}
	return cmd
}

// usualSocket returns that of the relay or CE that was started with no --config.
func usualSocket() string {
	exists := func(path string) bool {
		_, err := os.Stat(path)
		return err == nil
	}
	if exists(config.DefaultSocket) {
		return config.DefaultSocket
	}
	if named, err := config.SocketOf(defaultConfig); err == nil && exists(named) {
		return named
	}
	if exists(config.DefaultCESocket) {
		return config.DefaultCESocket
	}
	return config.DefaultSocket
}

// query returns the parameter of each of some flags that was given. dry-run becomes dry_run.
func (r *remote) query(flags ...string) url.Values {
	query := url.Values{}
	for _, name := range flags {
		if flag := r.cmd.Flags().Lookup(name); flag.Changed {
			value := flag.Value.String()
			if period, isPeriod := flag.Value.(*period); isPeriod {
				value = period.seconds()
			}
			query.Set(cmp.Or(parameterNames[name], strings.ReplaceAll(name, "-", "_")), value)
		}
	}
	return query
}

var parameterNames = map[string]string{"for": "seconds"}

// A period is a flag that holds a time.
type period time.Duration

func periodFlag(cmd *cobra.Command, name string, usual time.Duration, usage string) {
	cmd.Flags().Var(new(period(usual)), name, usage)
}

func (p *period) seconds() string { return strconv.Itoa(int(math.Ceil(time.Duration(*p).Seconds()))) }
func (*period) Type() string      { return "duration" }

func (p *period) String() string {
	if *p == 0 {
		return "0"
	}
	return time.Duration(*p).String()
}

func (p *period) Set(text string) error {
	d, err := model.ParseDuration(text)
	*p = period(d)
	if err != nil || d < 0 {
		return errors.New("write a time with its unit, such as 30s, 90m, 12h or 7d")
	}
	return nil
}

// openInput opens a file, or for -, standard input. It returns the name to call that by.
func openInput(cmd *cobra.Command, path string) (_ io.ReadCloser, name string, err error) {
	if path == "-" {
		return io.NopCloser(cmd.InOrStdin()), "standard input", nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, path, textfile.Explain(path, err)
	}
	return file, path, nil
}

// ask makes one request, and prints the answer as it came or through show.
func ask[T any](r *remote, method, path string, query url.Values, body io.Reader, show func(io.Writer, *T)) error {
	_, err := answerTo(r, method, path, query, body, show)
	return err
}

// answerTo is ask, and returns the answer too.
func answerTo[T any](
	r *remote, method, path string, query url.Values, body io.Reader, show func(io.Writer, *T),
) (answer T, err error) {
	var raw json.RawMessage
	if err := r.Call(r.cmd.Context(), method, path, query, body, &raw); err != nil {
		return answer, err
	}
	if err := json.Unmarshal(raw, &answer); err != nil {
		return answer, fmt.Errorf("the answer cannot be read: %w; use the softwired of the running version", err)
	}
	if r.json {
		return answer, printJSON(r.out, raw)
	}
	show(r.out, &answer)
	return answer, nil
}

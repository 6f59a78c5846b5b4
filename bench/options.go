//go:build linux && cgo

package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"softwired/bench/internal/measure"
	"softwired/pktio"
)

// options are the flags of run.
type options struct {
	config, name, out string

	internet, access, device, memif string
	lcores                          []int
	ealArgs                         []string

	tests, sizes, directions []string
	flows                    int
	wait                     time.Duration
	measure.Settings
}

var (
	allTests   = []string{"conformance", "peak", "throughput", "loss", "latency"}
	directions = map[string]pktio.Port{
		"down": pktio.Internet, "up": pktio.Access, "both": pktio.Internet | pktio.Access,
	}
)

func runCommand() *cobra.Command {
	o := options{Settings: measure.Standard}
	var isQuick bool
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Test the relay at the other end of the cables, and write a report",
		Example: "  softwired-bench run --config relay.toml --internet 0000:3b:00.0 --access 0000:3b:00.1 " +
			"--lcores 2,3,4,5",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if isQuick || cmd.Flags().Changed("trial") {
				o.Settings = o.Quick()
			}
			if err := o.check(); err != nil {
				return err
			}
			return run(cmd.Context(), &o, cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&o.config, "config", "", "a softwired config with the relay's rules, addresses, VLANs and MTUs")
	f.StringVar(&o.internet, "internet", "", "the device that is cabled to the relay's internet side")
	f.StringVar(&o.access, "access", "", "the device that is cabled to its access side")
	f.StringVar(&o.device, "device", "", "in place of those two, one device that is cabled to both sides")
	f.StringVar(&o.memif, "memif", "",
		"in place of devices, a socket at which a relay on this machine connects by memif")
	f.IntSliceVar(&o.lcores, "lcores", nil, "the cores that send and receive (default: the last)")
	f.StringArrayVar(&o.ealArgs, "eal-arg", nil, "one more argument for DPDK")
	f.StringSliceVar(&o.tests, "tests", allTests, "what to do")
	f.StringSliceVar(&o.sizes, "sizes", nil,
		"sizes of frame on the internet's side, or imix (default: those of RFC 8219 that fit, and imix)")
	f.StringSliceVar(&o.directions, "directions", []string{"down", "up", "both"}, "the directions for throughput")
	f.IntVar(&o.flows, "flows", 1<<14, "flows in each direction")
	f.BoolVar(&isQuick, "quick", false, "leave out the waits of RFC 2544, and measure loss and latency in short trials")
	f.DurationVar(&o.Trial, "trial", o.Trial, "the length of a short trial; giving it implies --quick")
	f.DurationVar(&o.Confirm, "confirm", o.Confirm, "the length of the trial that confirms a throughput; 0 for none")
	f.IntVar(&o.Repeats, "repeats", o.Repeats, "how often latency is measured")
	f.Float64Var(&o.Tolerance, "tolerance", 0, "the share of frames that a throughput may lose, such as 0.0001")
	f.DurationVar(&o.wait, "wait", time.Second, "how long a check of conformance waits for its packet")
	f.StringVar(&o.name, "name", "a border relay", "what the report calls the relay: its software, NIC and cores")
	f.StringVar(&o.out, "out", "", "the report's name, to which .html and .json are added (default: report-DATE-TIME)")
	return cmd
}

func (o *options) check() error {
	ways := 0
	for _, given := range []string{o.internet + o.access, o.device, o.memif} {
		if given != "" {
			ways++
		}
	}
	switch {
	case o.config == "":
		return errors.New("--config is missing; name a softwired config that has the relay's rules")
	case ways != 1 || (o.internet == "") != (o.access == ""):
		return errors.New("name the ports with --internet and --access, or with --device, or with --memif")
	case o.flows < 1 || o.flows > 1<<20:
		return fmt.Errorf("--flows is %d; use 1 to %d", o.flows, 1<<20)
	case o.Trial <= 0 || o.Confirm < 0 || o.Repeats < 1 || o.wait <= 0:
		return errors.New("--trial, --repeats and --wait must be above 0, and --confirm may not be below it")
	case !(o.Tolerance >= 0 && o.Tolerance < 1):
		return errors.New("--tolerance is a share from 0 to below 1; write 0.0001 for 0.01%")
	}
	for _, test := range o.tests {
		if !slices.Contains(allTests, test) {
			return fmt.Errorf("--tests has %q; use %s", test, strings.Join(allTests, ", "))
		}
	}
	for _, direction := range o.directions {
		if directions[direction] == 0 {
			return fmt.Errorf("--directions has %q; use down, up or both", direction)
		}
	}
	return nil
}

func (o *options) wants(test string) bool { return slices.Contains(o.tests, test) }

//go:build linux

// Package rig measures softwired beside a bare wire on one machine, over two memif links. Unlike the tester, it starts
// the relay itself, and so can reload it and read its counters. docs/performance.md has the method.
package rig

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"

	"softwired/internal/config"
	"softwired/pktio"
)

// A trial is one kind of measurement. Unless they are asked for, most run on the first workload alone.
type trial struct {
	name    string
	measure func(*rig, *workload, *report) error
}

var trials = []trial{
	{"rate", (*rig).measureRate},
	{"kinds", (*rig).measureKinds},
	{"latency", (*rig).measureLatency},
	{"stalls", (*rig).measureStalls},
	{"slow-path", (*rig).measureSlowPath},
	{"policy", (*rig).measurePolicy},
	{"subscribers", (*rig).measureSubscribers},
	{"bindings", (*rig).measureBindings},
	{"scaling", (*rig).measureScaling},
	{"soak", (*rig).soak},
}

var flags = flag.NewFlagSet("softwired-bench rig", flag.ExitOnError)

var (
	binaryFlag = flags.String("binary", "bin/softwired", "the program to measure")
	configFlag = flags.String("config", "", "make traffic for this config, in place of the built-in workloads")
	sizesFlag  = flags.String("sizes", "46",
		"with -config: the packets' sizes on the internet's side, with commas between, or imix")
	flowsFlag  = flags.Int("flows", 1<<14, "with -config: flows in each direction")
	onlyFlag   = flags.String("workloads", "", "only these, of "+choices(recipes, recipeName))
	trialsFlag = flags.String("trials", "", "these, of "+choices(trials, trialName)+" (default: all but soak)")
	copyFlag   = flags.Bool("copy", false, "have the memif driver copy each frame, which a NIC does not")
	soakFlag   = flags.Uint64("frames", 1e9, "how many frames a soak sends")
	spanFlag   = flags.Duration("span", time.Second, "the length of one measurement")
	roundsFlag = flags.Int("rounds", 5, "how often to repeat it")
	outFlag    = flags.String("out", "build/bench", "the folder for the results")
	exportFlag = flags.Bool("export", false,
		"write the traffic there, with profiles for TRex and pktgen, and measure nothing")
)

// Main runs the rig with these flags. Call it from the main thread, locked: forwarders die with the thread
// that started them.
func Main(ctx context.Context, args []string) error {
	_ = flags.Parse(args) // it exits on a mistake
	return run(ctx)
}

func recipeName(r recipe) string { return r.name }
func trialName(t trial) string   { return t.name }

// choices lists what a flag may name.
func choices[T any](all []T, name func(T) string) string {
	var words []string
	for _, t := range all {
		words = append(words, name(t))
	}
	return strings.Join(words, ", ")
}

// pick returns those of all that a flag names, or all if it names none.
func pick[T any](all []T, name func(T) string, flag string) (picked []T, err error) {
	if flag == "" {
		return all, nil
	}
	for word := range strings.SplitSeq(flag, ",") {
		at := slices.IndexFunc(all, func(t T) bool { return name(t) == word })
		if at < 0 {
			return nil, fmt.Errorf("there is no %q; choose from %s", word, choices(all, name))
		}
		picked = append(picked, all[at])
	}
	return picked, nil
}

func chosenRecipes() ([]recipe, error) {
	if *configFlag == "" {
		return pick(recipes, recipeName, *onlyFlag)
	}
	sizes := imix
	if *sizesFlag != "imix" {
		sizes = nil
		for word := range strings.SplitSeq(*sizesFlag, ",") {
			size, err := strconv.Atoi(word)
			if err != nil || size < 28 || size > 1500 {
				return nil, fmt.Errorf("-sizes has %q; use 28 to 1500, or imix", word)
			}
			sizes = append(sizes, size)
		}
	}
	name := strings.TrimSuffix(filepath.Base(*configFlag), ".toml")
	return []recipe{{name, func(string) (string, error) { return *configFlag, nil }, sized(sizes), *flowsFlag}}, nil
}

func run(ctx context.Context) error {
	if *roundsFlag < 1 || *flowsFlag < 1 || *spanFlag <= 0 || flags.NArg() > 0 {
		return errors.New("-rounds, -flows and -span must be positive, and there are no other arguments; see -help")
	}
	chosen, errRecipes := chosenRecipes()
	wanted, errTrials := pick(trials, trialName, *trialsFlag)
	if *trialsFlag == "" {
		wanted = wanted[:len(wanted)-1]
	}
	dir, err := os.MkdirTemp("/var/tmp", "bench") // on a real disk, as a store would be
	defer os.RemoveAll(dir)
	if err := errors.Join(errRecipes, errTrials, err, os.MkdirAll(*outFlag, 0o755)); err != nil {
		return err
	}
	r := &rig{ctx: ctx, binary: *binaryFlag, dir: dir, span: *spanFlag, rounds: *roundsFlag, copies: *copyFlag}
	if *exportFlag {
		return r.exportAll(chosen)
	}
	release, err := r.claim()
	if err != nil {
		return err
	}
	defer release()

	var out report
	err = r.measureAll(chosen, wanted, &out)
	out.markdown(os.Stdout)
	if err != nil { // what was measured until then is still worth seeing
		return cmp.Or(ctx.Err(), err)
	}
	if _, err = writeFile(filepath.Join(*outFlag, "results.md"), out.markdown); err == nil && len(out.bars) > 0 {
		_, err = writeFile(filepath.Join(*outFlag, "results.svg"), out.chart)
	}
	fmt.Println("written to", *outFlag)
	return err
}

func (r *rig) measureAll(chosen []recipe, wanted []trial, out *report) error {
	trialsOf := func(recipe int) []trial {
		if recipe > 0 && *trialsFlag == "" {
			return wanted[:1]
		}
		return wanted
	}
	progress := progressbar.NewOptions(len(wanted)+(len(chosen)-1)*len(trialsOf(1)),
		progressbar.OptionSetWriter(os.Stderr), progressbar.OptionClearOnFinish())
	debug.SetGCPercent(-1) // the collector would stop the generator; it runs between trials
	debug.SetMemoryLimit(2 << 30)
	for i, recipe := range chosen {
		progress.Describe(recipe.name + ": making traffic")
		w, err := r.prepare(recipe)
		if err != nil {
			return err
		}
		for _, t := range trialsOf(i) {
			progress.Describe(recipe.name + ": " + t.name)
			runtime.GC()
			if err := t.measure(r, w, out); err != nil {
				return err
			}
			_ = progress.Add(1)
		}
	}
	return nil
}

func (r *rig) exportAll(chosen []recipe) error {
	var macs [2][6]byte
	if *configFlag != "" {
		c, err := config.Load(*configFlag)
		if err != nil {
			return err
		}
		macs = [2][6]byte{c.First(pktio.Internet).MAC, c.First(pktio.Access).MAC}
	}
	for _, recipe := range chosen {
		dir := filepath.Join(*outFlag, recipe.name)
		w, err := r.prepare(recipe)
		if err == nil {
			err = w.export(dir, macs)
		}
		if err == nil && *configFlag == "" {
			_, err = recipe.write(dir)
		}
		if err != nil {
			return err
		}
		fmt.Println("wrote", dir)
	}
	return nil
}

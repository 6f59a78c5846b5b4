// Command engine times the engine on each job of a JSON list on standard input, in turns with the first job, and prints
// a list of results. It is for scripts that make frames of their own, or compare two checkouts.
package main

import (
	"cmp"
	"encoding/json"
	"io"
	"log"
	"os"

	"softwired/bench/internal/timing"
	"softwired/pktio"
	"softwired/rules"
)

// A job is some frames that come from one side, for a relay that has one domain.
type job struct {
	Domain rules.Domain
	Port   pktio.Port
	Frames [][]byte
}

// A result is the cost of a frame, that as a multiple of the first job's, and the share that was forwarded.
type result struct{ Nanoseconds, Ratio, Forwarded float64 }

func main() {
	if err := run(os.Stdin, os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(in io.Reader, out io.Writer) error {
	const rounds = 15
	var jobs []job
	if err := json.NewDecoder(in).Decode(&jobs); err != nil {
		return err
	}
	var first *timing.Timer
	var results []result
	for _, j := range jobs {
		table, err := rules.Build([]rules.Domain{j.Domain})
		if err != nil {
			return err
		}
		timer := timing.New(table, j.Port, j.Frames)
		first = cmp.Or(first, timer)
		var costs, ratios [rounds]float64
		for i := range rounds {
			yardstick := first.Cost()
			costs[i] = timer.Cost()
			ratios[i] = costs[i] / yardstick
		}
		results = append(results, result{timing.Median(costs[:]), timing.Median(ratios[:]), timer.Forwarded()})
	}
	return json.NewEncoder(out).Encode(results)
}

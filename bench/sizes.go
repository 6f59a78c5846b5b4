//go:build linux && cgo

package main

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"

	"softwired/bench/internal/load"
	"softwired/internal/config"
	"softwired/internal/tools/traffic"
	"softwired/pktio"
)

// rfcSizes are from RFC 8219, 5.1.1.
var rfcSizes = []int{64, 128, 256, 512, 768, 1024, 1280, 1518, 1522, 2048, 4096, 8192, 9216}

// A mix is the sizes of frame that one kind of traffic takes in turn.
type mix struct {
	name  string
	sizes []int
}

func (m mix) mean() (bytes float64) {
	for _, size := range m.sizes {
		bytes += float64(size) / float64(len(m.sizes))
	}
	return bytes
}

// frameLimits returns the smallest frame that all the flows can have, and the largest that the relay need not cut.
// maxFrame is what the tester's ports take, or 0.
func frameLimits(c *config.Config, flows []traffic.Flow, maxFrame int) (smallest, largest int) {
	const vlanTag = 4
	mtus := map[string]int{}
	for _, d := range c.Table.Domains() {
		mtus[d.Name] = cmp.Or(d.MTU, c.First(pktio.Access).MTU)
	}
	portMTU := cmp.Or(maxFrame, math.MaxInt) - load.FrameOverhead - vlanTag
	largest = c.First(pktio.Internet).MTU
	for _, f := range flows {
		holder, _ := c.Table.Holder(f.Subscriber.Addr(), int(f.Subscriber.Port()))
		smallest = max(smallest, load.SmallestFrame(&f))
		largest = min(largest, min(mtus[holder.Domain], portMTU)-load.Overhead(&f))
	}
	return smallest, largest + load.FrameOverhead
}

// chooseMixes returns the mixes that --sizes names. Without it, each size of the RFC's is brought within the limits.
func chooseMixes(names []string, smallest, largest int) (mixes []mix, err error) {
	within := func(size int) int { return min(max(size, smallest), largest) }
	if len(names) == 0 {
		for _, size := range rfcSizes {
			names = append(names, strconv.Itoa(within(size)))
		}
		names = append(slices.Compact(names), "imix")
	}
	for _, name := range names {
		if name == "imix" {
			// Seven small frames, four of middle size and one large, mixed so that no run is long.
			sizes := []int{64, 594, 64, 64, 594, 64, 1518, 64, 594, 64, 64, 594}
			for i, size := range sizes {
				sizes[i] = within(size)
			}
			mixes = append(mixes, mix{name, sizes})
			continue
		}
		size, err := strconv.Atoi(name)
		if err != nil || size != within(size) {
			return nil, fmt.Errorf("--sizes has %q; with this config, use %d to %d, or imix", name, smallest, largest)
		}
		mixes = append(mixes, mix{name, []int{size}})
	}
	return mixes, nil
}

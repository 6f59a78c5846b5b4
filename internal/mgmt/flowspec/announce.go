package flowspec

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/google/renameio/v2"

	"softwired/internal/api"
)

// longestHold is how many times the first hold a later one can be.
const longestHold = 16

// Holds remember floods for a while. A router that obeys a route hides the flood from the relay, so the only way to
// learn whether it has ended is to withdraw the route. Each time that the flood is back, its route stays twice as long.
type Holds struct {
	First time.Duration
	held  []hold // oldest first, so that no new flood displaces one that is being stopped
}

type hold struct {
	flood  api.Flood
	length time.Duration
	until  time.Time
}

type target struct {
	address          netip.Prefix
	psid, psidLength int
	direction        string
}

func targetOf(f *api.Flood) target { return target{f.Address, f.PSID, f.PSIDLength, f.Direction} }

// Update takes the floods that the relay sees now, and returns those that should have a route.
func (h *Holds) Update(floods []api.Flood, now time.Time) (wanted []api.Flood) {
	h.held = slices.DeleteFunc(h.held, func(e hold) bool { return now.Sub(e.until) > max(e.length, time.Minute) })
	index := map[target]int{}
	for i := range h.held {
		index[targetOf(&h.held[i].flood)] = i
	}
	for _, f := range floods {
		at, known := index[targetOf(&f)]
		if !known {
			index[targetOf(&f)] = len(h.held)
			h.held = append(h.held, hold{f, h.First, now.Add(h.First)})
			continue
		}
		e := &h.held[at]
		if now.After(e.until) {
			e.length = min(2*e.length, longestHold*h.First)
		}
		*e = hold{f, e.length, now.Add(e.length)}
	}
	for _, e := range h.held {
		if !now.After(e.until) {
			wanted = append(wanted, e.flood)
		}
	}
	return wanted
}

// Forget ends the hold of a flood.
func (h *Holds) Forget(f *api.Flood) {
	h.held = slices.DeleteFunc(h.held, func(e hold) bool { return targetOf(&e.flood) == targetOf(f) })
}

// An Announcer keeps a file that BIRD includes.
type Announcer struct {
	Options
	File       string
	BIRDSocket string // empty for birdc's own
	Hold       time.Duration
	Floods     func(context.Context) ([]api.Flood, error)
	Rate       func(ctx context.Context, query string) (api.Rate, error)
	Log        io.Writer

	announced *string
	problem   string
}

// Run follows the relay's floods until ctx ends, and then withdraws every route. While the relay cannot be asked,
// routes run out as if their floods had ended.
func (a *Announcer) Run(ctx context.Context) error {
	if err := a.announce(""); err != nil && !errors.Is(err, errUnconfirmed) {
		return err
	}
	holds := Holds{First: a.Hold}
	tick := time.Tick(time.Second)
	for {
		select {
		case <-ctx.Done():
			return a.announce("")
		case <-tick:
		}
		asking, cancel := context.WithTimeout(ctx, 5*time.Second)
		floods, err := a.Floods(asking)
		wanted := holds.Update(floods, time.Now())
		wanted = a.StillLimited(asking, wanted, holds.Forget)
		cancel()
		if errBIRD := a.announce(Routes(wanted, a.Options)); errBIRD != nil {
			err = errBIRD
		}
		if problem := fmt.Sprint(err); problem != a.problem && ctx.Err() == nil {
			a.problem = problem
			if err != nil {
				fmt.Fprintln(a.Log, "warning:", err)
			}
		}
	}
}

// StillLimited returns the floods whose subscribers still have those ports and a rate, each with its rate of now. It
// passes the others to ended.
func (a *Announcer) StillLimited(ctx context.Context, floods []api.Flood, ended func(*api.Flood)) (left []api.Flood) {
	for _, f := range floods {
		query := f.Address.Addr().String()
		if len(f.Ports) > 0 {
			query = netip.AddrPortFrom(f.Address.Addr(), uint16(f.Ports[0][1])).String()
		}
		now, err := a.Rate(ctx, query)
		isSame := now.Subscriber == f.Subscriber && now.PSID == f.PSID && now.PSIDLength == f.PSIDLength
		switch {
		case err == nil && isSame && now.BitsPerSecond > 0:
			f.BitsPerSecond = now.BitsPerSecond
		case err == nil || api.KindOf(err) == api.NotFound:
			ended(&f)
			continue
		}
		left = append(left, f)
	}
	return left
}

// birdc runs a command, and returns BIRD's answer. It exits with 0 even if BIRD refuses.
func (a *Announcer) birdc(words ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	if a.BIRDSocket != "" {
		words = append([]string{"-s", a.BIRDSocket}, words...)
	}
	answer, err := exec.CommandContext(ctx, "birdc", words...).CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("birdc failed (%w): %s; start BIRD, or name its --bird-socket", err,
			bytes.TrimSpace(answer))
	}
	return answer, nil
}

var errUnconfirmed = errors.New("BIRD's config waits to be confirmed, so the routes wait too")

func (a *Announcer) announce(routes string) error {
	if a.announced != nil && *a.announced == routes {
		return nil
	}
	a.announced = nil
	beside := renameio.WithTempDir(filepath.Dir(a.File))
	if err := renameio.WriteFile(a.File, []byte(routes), 0o644, beside); err != nil {
		return fmt.Errorf("%s cannot be written: %w", a.File, err)
	}
	if status, _ := a.birdc("configure", "status"); bytes.Contains(status, []byte("unconfirmed")) {
		return errUnconfirmed
	}
	answer, err := a.birdc("configure")
	if err != nil {
		return err
	}
	if !bytes.Contains(answer, []byte("Reconfigur")) {
		return fmt.Errorf("BIRD did not take its config: %s", bytes.TrimSpace(answer))
	}
	a.announced = &routes
	fmt.Fprintln(a.Log, "routes announced:", strings.Count(routes, "route flow"))
	return nil
}

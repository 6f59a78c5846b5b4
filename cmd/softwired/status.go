package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"softwired/internal/mgmt"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show links, gateways, load, traffic and drops", Args: cobra.NoArgs}
	watch := cmd.Flags().BoolP("watch", "w", false, "show it again every second")
	return withRemote(cmd, func(r *remote, _ []string) error {
		if !*watch {
			return ask(r, "GET", "/v1/status", nil, nil, printEither)
		}
		ctx, stop := untilStopped(cmd)
		defer stop()
		between := "\n"
		if isTerminal(r.out) {
			between = "\x1b[H\x1b[2J" // clears the screen
		}
		for tick := time.Tick(time.Second); ; {
			err := ask(r, "GET", "/v1/status", nil, nil, func(out io.Writer, s *json.RawMessage) {
				var page strings.Builder // one write, so that the screen does not flicker
				printEither(&page, s)
				fmt.Fprint(out, between+page.String())
			})
			if err != nil {
				return err
			}
			select {
			case <-ctx.Done():
				return nil
			case <-tick:
			}
		}
	})
}

// printEither prints the status of a relay or of a CE.
func printEither(out io.Writer, raw *json.RawMessage) {
	var ce mgmt.CEStatus
	var relay mgmt.Status
	if _ = json.Unmarshal(*raw, &ce); ce.Role == "ce" {
		printCEStatus(out, &ce)
	} else if json.Unmarshal(*raw, &relay) == nil {
		printStatus(out, &relay)
	}
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

func healthText(h *mgmt.Health) string {
	text := "healthy"
	if !h.Healthy {
		text = "NOT HEALTHY: " + strings.Join(h.Problems, "; ")
	}
	if h.Draining {
		text = "DRAINING, " + text
	}
	return text
}

func printStatus(out io.Writer, s *mgmt.Status) {
	fmt.Fprintf(out, "softwired %s, up %v, table generation %d: %s\n", s.Version, time.Duration(s.UptimeSeconds)*time.Second, s.Generation,
		healthText(&mgmt.Health{Healthy: s.Healthy, Draining: s.Draining, Problems: s.Problems}))
	for _, warning := range s.Warnings {
		fmt.Fprintln(out, "warning:", warning)
	}
	if s.Reloads.LastError != "" {
		fmt.Fprintf(out, "the last reload was refused: %s\n", s.Reloads.LastError)
	}
	if s.Cluster != nil && !s.Cluster.Connected {
		fmt.Fprintf(out, "bindings cannot change: %s\nthis relay's copy is of revision %d\n", s.Cluster.Problem, s.Cluster.Revision)
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	defer w.Flush()

	fmt.Fprintln(w, "\nport\tdevice\tlink\tmissed\terrors\tgateway")
	for _, p := range s.Ports {
		fmt.Fprintf(w, "%s\t%s\t%s\t%d\t%d\t%s\n", p.Name, deviceText(&p), linkText(&p), p.Missed+p.NoBuffer, p.RxErrors+p.TxErrors, gatewayText(p.Gateways))
		for _, m := range p.Members {
			fmt.Fprintf(w, "\t%s\t%s\t\t\t\n", plain(m.Name), memberText(m))
		}
	}
	fmt.Fprintln(w, "\nlcore\tload\treceived\tpauses\tlongest")
	for _, worker := range s.Workers {
		pause := time.Duration(worker.LongestGapSeconds * float64(time.Second)).Round(time.Microsecond)
		fmt.Fprintf(w, "%d\t%.0f%%\t%d\t%d\t%v\n", worker.Lcore, 100*worker.Load, worker.Received, worker.Pauses, pause)
	}
	fmt.Fprintln(w, "\ndomain\tmode\tsize\tdown\tup\tdropped")
	for _, d := range s.Domains {
		size := counted(d.Rules, "rule")
		if d.Rules == 0 && d.Mode != "siit" {
			size = counted(d.Bindings, "binding")
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\n", plain(d.Name), d.Mode, size, trafficText(d.Down), trafficText(d.Up), dropText(d.Dropped))
	}
	fmt.Fprintf(w, "\nreceived\t%d, %spps\nforwarded\t%d, %spps\n", s.Received, metric(s.Rates.Received), s.Forwarded, metric(s.Rates.Forwarded))
	fmt.Fprintf(w, "consumed\t%d\nheld\t%d, in %d of %d datagrams\n", s.Consumed, s.Held, s.Fragments.InUse, s.Fragments.Total)
	fmt.Fprintf(w, "dropped\t%d, %spps: %s\n", s.TotalDropped(), metric(s.Rates.Dropped), dropText(s.Dropped))
	fmt.Fprintf(w, "mbufs\t%d of %d in use\n", s.Buffers.InUse, s.Buffers.Total)
}

func deviceText(p *mgmt.Port) string {
	if p.Bond != "" {
		return p.Bond + " bond"
	}
	return plain(p.Device)
}

func memberText(m mgmt.Member) string {
	switch {
	case !m.Up:
		return "DOWN"
	case m.Active:
		return "up, active"
	}
	return "up, not in use"
}

func linkText(p *mgmt.Port) string {
	text := "up"
	switch {
	case !p.Up:
		text = "DOWN"
	case p.Mbps > 0:
		text += ", " + metric(float64(p.Mbps)*1e6) + "bit/s"
	}
	if p.VLAN != 0 {
		text += fmt.Sprintf(", vlan %d", p.VLAN)
	}
	return text
}

func gatewayText(gateways []mgmt.Gateway) string {
	var parts []string
	for _, g := range gateways {
		text := strings.TrimSpace(g.Address + " at " + g.MAC)
		if !g.Alive {
			text = g.Address + " SILENT"
		}
		parts = append(parts, text)
	}
	return strings.Join(parts, ", ")
}

func trafficText(t mgmt.Traffic) string {
	return fmt.Sprintf("%d (%spps, %sbit/s)", t.Packets, metric(t.PacketsPerSecond), metric(t.BitsPerSecond))
}

// dropText lists the reasons that occurred, the commonest first.
func dropText(dropped map[string]uint64) string {
	var parts []string
	for _, reason := range slices.SortedFunc(maps.Keys(dropped), func(a, b string) int {
		return cmp.Or(cmp.Compare(dropped[b], dropped[a]), cmp.Compare(a, b))
	}) {
		if dropped[reason] > 0 {
			parts = append(parts, fmt.Sprintf("%s %d", reason, dropped[reason]))
		}
	}
	return cmp.Or(strings.Join(parts, ", "), "none")
}

// metric returns n with its SI prefix, ready for a unit.
func metric(n float64) string {
	prefixes := []string{"", "k", "M", "G", "T"}
	for ; n >= 999.5 && len(prefixes) > 1; prefixes = prefixes[1:] {
		n /= 1000
	}
	return fmt.Sprintf("%.3g %s", n, prefixes[0])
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

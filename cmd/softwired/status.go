package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/config/model"
	"softwired/internal/control/monitor/flood"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show health, links, load, traffic and drops", Args: cobra.NoArgs}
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
		tick := time.Tick(time.Second)
		for {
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
	var ce api.CEStatus
	var relay api.Status
	_ = json.Unmarshal(*raw, &ce)
	if ce.Role == "ce" {
		printCEStatus(out, &ce)
	} else if json.Unmarshal(*raw, &relay) == nil {
		printStatus(out, &relay)
	}
}

func healthText(h *api.Health) string {
	text := "healthy"
	if !h.Healthy {
		text = "NOT HEALTHY: " + strings.Join(h.Problems, "; ")
	}
	if h.Draining {
		text = "DRAINING, " + text
	}
	return text
}

// printStatus keeps within 80 columns, as long as the names are short.
func printStatus(out io.Writer, s *api.Status) {
	printWrapped(out, "softwired %s, up %v, table generation %d: %s",
		s.Version, time.Duration(s.UptimeSeconds)*time.Second, s.Generation,
		healthText(&api.Health{Healthy: s.Healthy, Draining: s.Draining, Problems: s.Problems}))
	for _, warning := range s.Warnings {
		printWrapped(out, "warning: %s", warning)
	}
	if s.DrainHeld {
		fmt.Fprintln(out, "the drain outlasts restarts, until drain --undo")
	}
	printConfirmBy(out, s.Reloads.ConfirmBy)
	if s.Reloads.LastError != "" {
		printWrapped(out, "the last reload was refused: %s", s.Reloads.LastError)
	}
	if s.Cluster != nil && !s.Cluster.Connected {
		printWrapped(out, "bindings cannot change: %s.", s.Cluster.Problem)
		if s.Cluster.Revision > 0 {
			fmt.Fprintf(out, "this relay's copy is of revision %d\n", s.Cluster.Revision)
		}
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	printLinks(w, s.Ports)
	fmt.Fprintln(w, "\nlcore\tload\treceived\tpauses\tlongest")
	for _, worker := range s.Workers {
		pause := time.Duration(worker.LongestGapSeconds * float64(time.Second)).Round(time.Microsecond)
		fmt.Fprintf(w, "%d\t%.0f%%\t%d\t%d\t%v\n", worker.Lcore, 100*worker.Load, worker.Received, worker.Pauses, pause)
	}
	printDomains(w, s)
	if len(s.Filters) > 0 {
		fmt.Fprintln(w, "\nfilter\tmatched\tdropped")
		for _, f := range s.Filters {
			fmt.Fprintf(w, "%s\t%d\t%d\n", f.Name, f.Packets, f.Dropped)
		}
	}
	w.Flush()
	fmt.Fprintf(out, "\nreceived   %d, %spps\nforwarded  %d, %spps\n",
		s.Received, api.Metric(s.Rates.Received), s.Forwarded, api.Metric(s.Rates.Forwarded))
	fmt.Fprintf(out, "consumed   %d\nheld       %d, in %d of %d datagrams\n",
		s.Consumed, s.Held, s.Fragments.InUse, s.Fragments.Total)
	printWrapped(out, "dropped    %d, %spps: %s", s.TotalDropped(), api.Metric(s.Rates.Dropped), dropText(s.Dropped))
	fmt.Fprintf(out, "mbufs      %d of %d in use\n", s.Buffers.InUse, s.Buffers.Total)
	if len(s.Blocks) > 0 {
		fmt.Fprintf(out, "blocked    %s; softwired block lists them\n", counted(len(s.Blocks), "subscriber"))
	}
	if s.Limits > 0 {
		fmt.Fprintf(out, "limited    %s; softwired limit lists them\n", counted(s.Limits, "subscriber"))
	}
	printFloods(out, &s.Floods)
}

func printFloods(out io.Writer, floods *api.Floods) {
	count := 0
	for _, c := range floods.Counts {
		count += c.Count
	}
	for _, f := range floods.Worst {
		printWrapped(out, "flooded    %s (%s, PSID %d), %s, since %s: %sbit/s over its %sbit/s; %s",
			f.Subscriber, f.Address.Addr(), f.PSID, f.Direction, f.Since.Format(time.RFC3339),
			api.Metric(f.Dropped.BitsPerSecond), model.BitRate(f.BitsPerSecond), flood.MadeOf(&f))
	}
	if count > len(floods.Worst) {
		fmt.Fprintf(out, "flooded    %d more; softwired flowspec --json lists all\n", count-len(floods.Worst))
	}
}

func printLinks(w io.Writer, ports []api.Port) {
	fmt.Fprintln(w, "\nport\tdevice\tlink\tmissed\terrors")
	for _, p := range ports {
		fmt.Fprintf(w, "%s\t%s\t%s\t%d\t%d\n",
			p.Name, deviceText(&p), linkText(&p), p.Missed+p.NoBuffer, p.RxErrors+p.TxErrors)
		for _, m := range p.Members {
			fmt.Fprintf(w, "\t%s\t%s\t\t\n", plain(m.Name), memberText(m))
		}
	}
	fmt.Fprintln(w, "\nport\tgateway")
	for _, p := range ports {
		for _, g := range p.Gateways {
			fmt.Fprintf(w, "%s\t%s\n", p.Name, gatewayText(g))
		}
	}
}

// printDomains shows each domain, and beneath it its busiest rules.
func printDomains(w io.Writer, s *api.Status) {
	const maxRules = 5
	row := func(name string, down, up api.Traffic, dropped uint64) {
		fmt.Fprintf(w, "%s\t%s\t%s\t%d\n", name, speedText(down.PacketsPerSecond, down.BitsPerSecond),
			speedText(up.PacketsPerSecond, up.BitsPerSecond), dropped)
	}
	busiest := slices.SortedStableFunc(slices.Values(s.Rules), func(a, b api.Rule) int {
		return cmp.Or(cmp.Compare(b.Down.BitsPerSecond+b.Up.BitsPerSecond, a.Down.BitsPerSecond+a.Up.BitsPerSecond),
			cmp.Compare(b.Dropped, a.Dropped))
	})
	fmt.Fprintln(w, "\ndomain\tmode\tsize\tpackets down\tup")
	for _, d := range s.Domains {
		size := counted(d.Rules, "rule")
		if d.Rules == 0 && d.Mode != "siit" {
			size = counted(d.Bindings, "binding")
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%d\t%d\n", plain(d.Name), d.Mode, size, d.Down.Packets, d.Up.Packets)
	}
	fmt.Fprintln(w, "\nnow\tdown\tup\tall drops")
	for _, d := range s.Domains {
		row(plain(d.Name), d.Down, d.Up, (&api.Status{Dropped: d.Dropped}).TotalDropped())
		shown := 0
		for _, r := range busiest {
			if r.Domain == d.Name && shown < maxRules {
				row(" "+r.Prefix.String(), r.Down, r.Up, r.Dropped)
				shown++
			}
		}
	}
}

func deviceText(p *api.Port) string {
	if p.Bond != "" {
		return p.Bond + " bond"
	}
	name, _, _ := strings.Cut(p.Device, ",") // without its arguments
	return plain(name)
}

func memberText(m api.Member) string {
	switch {
	case !m.Up:
		return "DOWN"
	case m.Active:
		return "up, active"
	}
	return "up, not in use"
}

func linkText(p *api.Port) string {
	text := "up"
	switch {
	case !p.Up:
		text = "DOWN"
	case p.Mbps > 0:
		text += ", " + api.Metric(float64(p.Mbps)*1e6) + "bit/s"
	}
	if p.VLAN != 0 {
		text += fmt.Sprintf(", vlan %d", p.VLAN)
	}
	return text
}

func gatewayText(g api.Gateway) string {
	if !g.Alive {
		return g.Address + " SILENT"
	}
	return strings.TrimSpace(g.Address + " at " + g.MAC)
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

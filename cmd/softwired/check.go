package main

import (
	"bufio"
	"fmt"
	"io"
	"math/big"
	"slices"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"softwired/internal/bindings"
	"softwired/internal/config"
	"softwired/internal/hostcheck"
	"softwired/internal/plan"
	"softwired/rules"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "check [FILE]", Short: "Check a config, and sum up each rule", Args: cobra.MaximumNArgs(1),
		Example: "  softwired check relay.toml\n  sudo softwired check --host",
	}
	host := cmd.Flags().Bool("host", false, "check this machine too: hugepages, IOMMU, drivers, NUMA and cores")
	return withConfig(cmd, func(c *config.Config) error {
		out := cmd.OutOrStdout()
		for i, summary := range c.Summaries {
			printSummary(out, &c.Table.Domains()[i], &summary)
		}
		for _, path := range c.Table.Paths() {
			if path.Crowded {
				fmt.Fprintf(out, "note: the dmr of domain %q holds an address of the relay or of a rule, "+
					"so packets to it take the slower general path\n",
					c.Table.Domains()[path.Domain].Name)
			}
		}
		for _, warning := range slices.Concat(plan.RelayInsideRules(c.Table), plan.UselessFilters(c.Filters, c.Table)) {
			fmt.Fprintln(out, "warning:", warning)
		}
		for _, path := range c.EmptyFiles {
			fmt.Fprintf(out, "note: %s: %v\n", path, bindings.ErrEmpty)
		}
		if c.CE == nil {
			for _, fault := range c.Missing() {
				fmt.Fprintf(out, "note: before run, %v\n", fault)
			}
		} else if err := checkCE(out, c); err != nil {
			return err
		}
		fmt.Fprintf(out, "%s is valid\n", c.Path)
		if *host {
			return printFindings(out, hostcheck.Check("/sys", c))
		}
		return nil
	})
}

func printFindings(out io.Writer, findings []hostcheck.Finding) error {
	faults := 0
	for _, f := range findings {
		fmt.Fprintf(out, "%-5s %s\n", f.Level, f.Text)
		if f.Fix != "" {
			fmt.Fprintf(out, "      mend with: %s\n", f.Fix)
		}
		if f.Level == hostcheck.Fault {
			faults++
		}
	}
	if faults > 0 {
		return fmt.Errorf("this machine has %s; mend what is marked above", counted(faults, "fault"))
	}
	return nil
}

func printSummary(out io.Writer, d *rules.Domain, s *rules.Summary) {
	fmt.Fprintf(out, "domain %q, mode %s\n", d.Name, d.Mode)
	switch {
	case d.Mode.HasBindings():
		fmt.Fprintf(out, "  %d bindings on %d IPv4 addresses\n", s.Bindings, s.Addresses)
		if s.Barred > 0 {
			fmt.Fprintf(out, "  %d of them are outside allowed_sources, and cannot send\n", s.Barred)
		}
	case d.Mode == rules.SIIT && !d.DMR.IsValid():
		fmt.Fprintln(out, "  there is no dmr, so a packet passes only if rules map both its addresses")
	case d.Mode == rules.SIIT:
		fmt.Fprintf(out, "  addresses that no rule maps go under %s\n", d.DMR)
	}
	if len(s.Rules) == 0 {
		return
	}
	buffered := bufio.NewWriter(out)
	defer buffered.Flush()
	table := tabwriter.NewWriter(buffered, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "  rule\tinternet side\taccess side\tsubscribers\tprefix length\teach gets")
	for i, r := range s.Rules {
		count := new(big.Int).Lsh(big.NewInt(1), uint(r.EALength)).String()
		length := fmt.Sprintf("/%d", r.Outer.Bits()+r.EALength)
		if r.Ports.Ratio > 0 {
			count = fmt.Sprint(uint64(r.Ports.Ratio) << (r.EALength - r.Ports.Length))
		}
		share := shareOf(r.Inner.Addr().BitLen(), r.Inner.Bits()+r.EALength, r.Ports)
		if r.AnyLength && r.Ports.Length > 0 {
			count = "up to " + count
			length += " or shorter"
			share += " or more"
		}
		fmt.Fprintf(table, "  %d\t%s\t%s\t%s\t%s\t%s\n", i+1, r.Inner, r.Outer, count, length, share)
		if i%1000 == 999 {
			table.Flush() // it keeps every cell until then
		}
	}
	table.Flush()
}

// shareOf says what a subscriber gets who has the first length bits of an address, and these ports.
func shareOf(addressBits, length int, ports rules.PortSet) string {
	switch {
	case ports.Length > 0:
		return fmt.Sprintf("%d ports", ports.Count())
	case length < addressBits:
		return fmt.Sprintf("a /%d, with all 65536 ports", length)
	}
	return "an address, with all 65536 ports"
}

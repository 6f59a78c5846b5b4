package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"softwired/internal/config"
	"softwired/internal/mgmt/gateway"
	"softwired/internal/tools/hostcheck"
	"softwired/internal/tools/plan"
	"softwired/rules"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "check [FILE]", Short: "Check a config, and sum up each rule", Args: cobra.MaximumNArgs(1),
		Example: "  softwired check relay.toml\n  sudo softwired check --host",
	}
	host := cmd.Flags().Bool("host", false, "check this machine too: hugepages, IOMMU, drivers, NUMA and cores")
	asJSON := cmd.Flags().Bool("json", false, "print JSON, also for a config that is not valid")
	var report checked
	withConfig(cmd, func(c *config.Config) error {
		out := cmd.OutOrStdout()
		if *asJSON {
			report.describe(c)
			out = io.Discard
		}
		if err := printChecked(out, c); err != nil {
			return err
		}
		report.Valid = true
		if !*host {
			return nil
		}
		findings := hostcheck.Check("/sys", c)
		report.addFindings(findings)
		return printFindings(out, findings)
	})
	check := cmd.RunE
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		err := check(cmd, args)
		if !*asJSON {
			return err
		}
		if err != nil {
			report.Error = err.Error()
		}
		return errors.Join(err, printJSON(cmd.OutOrStdout(), report))
	}
	return cmd
}

func printChecked(out io.Writer, c *config.Config) error {
	for i, summary := range c.Summaries {
		printSummary(out, &c.Table.Domains()[i], &summary)
	}
	printWarnings(out, warningsOf(c)...)
	for _, note := range notesOf(c) {
		fmt.Fprintln(out, "note:", note)
	}
	if c.CE != nil {
		if err := checkCE(out, c); err != nil {
			return err
		}
	}
	fmt.Fprintf(out, "%s is valid\n", c.Path)
	return nil
}

func warningsOf(c *config.Config) []string {
	return slices.Concat(plan.RelayInsideRules(c.Table), plan.Surprises(c.Table), plan.UselessFilters(c.Filters,
		c.Table))
}

func notesOf(c *config.Config) (notes []string) {
	for _, path := range c.Table.Paths() {
		if path.MayFindPrivate {
			notes = append(notes, fmt.Sprintf("in domain %q, packets whose two addresses are both under the dmr "+
				"take the slower general path, unless allow_private is set", c.Table.Domains()[path.Domain].Name))
		}
		if path.DMROverlaps {
			notes = append(notes, fmt.Sprintf("the dmr of domain %q holds an address of the relay or of a rule, "+
				"so packets to it take the slower general path", c.Table.Domains()[path.Domain].Name))
		}
	}
	notes = append(notes, c.Warnings...)
	if c.SharesConfig && c.Shared == nil {
		notes = append(notes, "its domains come from the fleet, and state_dir has no copy that this user can read")
	}
	if c.CE != nil {
		return notes
	}
	faults := c.Missing()
	if c.API.Listen != "" {
		faults = append(faults, gateway.Check(&c.API))
	}
	for _, fault := range faults {
		if fault != nil {
			notes = append(notes, fmt.Sprint("before run, ", fault))
		}
	}
	return notes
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
		if s.OutsideSources > 0 {
			fmt.Fprintf(out, "  %d of them are outside allowed_sources, and cannot send\n", s.OutsideSources)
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
		count := r.Subscribers().String()
		length := fmt.Sprintf("/%d", r.Outer.Bits()+r.EALength)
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

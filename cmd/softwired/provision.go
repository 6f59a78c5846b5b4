package main

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"softwired/internal/tools/lookup"
	"softwired/internal/tools/provision"
	"softwired/internal/tools/provision/kea"
	"softwired/internal/tools/provision/s46"
)

func provisionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "provision", Short: "Tell the homes the relay's rules, and check what they are told", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(provisionKeaCommand(), provisionOptionsCommand(), provisionCheckCommand())
	return cmd
}

func meshFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("mesh", false,
		"tell each home all the rules of its domain, so that it reaches other homes without the relay")
}

// readFile returns what read makes of a file, or nothing if none is named.
func readFile[T any](cmd *cobra.Command, path string, read func(io.Reader) (T, error)) (value T, _ error) {
	if path == "" {
		return value, nil
	}
	in, name, err := openInput(cmd, path)
	if err != nil {
		return value, err
	}
	defer in.Close()
	if value, err = read(in); err != nil {
		return value, fmt.Errorf("%s: %w", name, err)
	}
	return value, nil
}

func provisionKeaCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "kea", Short: "Print the config of kea-dhcp6 for the rules of --config, or of the running relay",
		Args:    cobra.NoArgs,
		Example: "  softwired provision kea --config fleet.toml --pools pools.csv >kea-dhcp6.conf",
	}
	pools := cmd.Flags().String("pools", "", "the CSV `file` of each link and its prefixes, as link,prefix,interface")
	homes := cmd.Flags().String("homes", "", "for lw4o6, the CSV `file` of each home, as prefix,duid or prefix,mac")
	isMesh := meshFlag(cmd)
	withRules(cmd, func(r *remote, relay *provision.Relay, _ []string) error {
		sites, errSites := readFile(cmd, *pools, provision.ReadSites)
		known, errHomes := readFile(cmd, *homes, provision.ReadHomes)
		if err := errors.Join(errSites, errHomes); err != nil {
			return err
		}
		if sites == nil {
			sites = []provision.Site{{}}
		}
		relay.Mesh = *isMesh
		server, warnings, err := relay.Kea(sites, known)
		if err != nil {
			return err
		}
		if *pools == "" {
			fmt.Fprintf(cmd.ErrOrStderr(), "note: Kea will answer only DHCPv6 relays whose link is in %s; "+
				"name the links with --pools\n", server.Subnets[0].Subnet)
		}
		printWarnings(cmd.ErrOrStderr(), warnings...)
		return server.Write(r.out)
	})
	return cmd
}

func provisionOptionsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "options PREFIX", Short: "Print the DHCPv6 option of a home or a pool, in hex and in words",
		Args: exactly(1), Example: "  softwired provision options 2001:db8:12:3400::/56",
	}
	isMesh := meshFlag(cmd)
	return withRules(cmd, func(r *remote, relay *provision.Relay, args []string) error {
		prefix, _, err := lookup.Parse(lookup.Unpaste(args[0]))
		if err != nil || !prefix.Addr().Is6() {
			return fmt.Errorf("%.80q is no IPv6 prefix; write one such as 2001:db8:12:3400::/56", args[0])
		}
		relay.Mesh = *isMesh
		c, err := relay.Option(prefix)
		if err != nil {
			return err
		}
		if !r.json {
			return printContainer(r.out, c)
		}
		return printJSON(r.out, struct {
			*s46.Container
			Hex string `json:"hex"`
		}{c, hex.EncodeToString(c.Value())})
	})
}

func printContainer(out io.Writer, c *s46.Container) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "option\t%d (%s)\nvalue\t%x\n", c.Code, kea.NameOf(c.Code), c.Value())
	for _, br := range c.BRs {
		fmt.Fprintf(w, "border relay (BR) address\t%s\n", br)
	}
	if c.DMR.IsValid() {
		fmt.Fprintf(w, "default mapping rule (DMR)\t%s\n", c.DMR)
	}
	printPorts := func(p s46.Ports, psidLength int) {
		if p.IsSent {
			fmt.Fprintf(w, "PSID offset\t%d\nPSID length\t%d\n", p.Offset, max(p.Length, psidLength))
		}
		if p.Length > 0 && psidLength == 0 {
			fmt.Fprintf(w, "PSID\t%d\n", p.PSID)
		}
	}
	for _, r := range c.Rules {
		fmt.Fprintf(w, "rule's IPv6 prefix\t%s\nrule's IPv4 prefix\t%s\nEA length\t%d\n",
			r.IPv6Prefix, r.IPv4Prefix, r.EALength)
		printPorts(r.Ports, max(r.EALength+r.IPv4Prefix.Bits()-32, 0))
		fmt.Fprintf(w, "forwarding rule (FMR)\t%s\n", map[bool]string{true: "yes", false: "no"}[r.IsForwarding])
	}
	if b := c.Binding; b != nil {
		fmt.Fprintf(w, "IPv4 address\t%s\nits end of the tunnel\t%s\n", b.IPv4, b.Source())
		printPorts(b.Ports, 0)
	}
	return w.Flush()
}

func provisionCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "check KEA_CONFIG", Short: "Say where Kea's config disagrees with the rules, and exit 1 if it does",
		Args: exactly(1), Example: "  softwired provision check /etc/kea/kea-dhcp6.conf",
	}
	return withRules(cmd, func(r *remote, relay *provision.Relay, args []string) error {
		server, err := kea.Read(args[0])
		if err != nil {
			return err
		}
		findings, err := relay.Check(server)
		if err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		if server.HostsDatabase != nil || server.HostsDatabases != nil || server.ConfigControl != nil {
			printWarnings(cmd.ErrOrStderr(), "this Kea keeps reservations or subnets in a database, which was not read")
		}
		switch {
		case r.json:
			err = printJSON(r.out, findings)
		case len(findings) == 0:
			fmt.Fprintln(r.out, args[0], "agrees with the relay")
		default:
			for _, f := range findings {
				fmt.Fprintln(r.out, f)
			}
		}
		if len(findings) > 0 {
			return fmt.Errorf("%s disagrees with the relay in %s", args[0], counted(len(findings), "way"))
		}
		return err
	})
}

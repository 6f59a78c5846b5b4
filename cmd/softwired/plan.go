package main

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"softwired/internal/tools/plan"
	"softwired/internal/tools/provision"
	"softwired/rules"
)

func planCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "plan",
		Short: "Turn prefixes and a number of subscribers or ports into rules",
		Long: "Turn prefixes and a number of subscribers or ports into rules.\n" +
			"The output is a valid config, with the capacity and the waste in its comments.",
		Example: "  softwired plan --ipv4 192.0.2.0/24,198.18.0.0/22 --ipv6 2001:db8::/32 --subscribers 20000\n" +
			"  softwired plan --mode map-e --ipv4 192.0.2.0/24 --ipv6 2001:db8::/32 --ports 1000 --format kea\n" +
			"  softwired plan --extend /etc/softwired/softwired.toml --ipv4 198.18.4.0/24",
		Args: cobra.NoArgs,
	}
	var r plan.Request
	var site provision.Site
	flags := cmd.Flags()
	flags.SortFlags = false
	mode := flags.String("mode", "map-t", "one of map-t, map-e, 4via6, 4rd-t, 4rd-e, divi-pd, divi-pd-e and 6rd")
	flags.Var((*prefixList)(&r.IPv4), "ipv4", "the IPv4 prefixes to share out; in 6rd, those that the CEs have")
	flags.TextVar(&r.IPv6, "ipv6", netip.Prefix{}, "the IPv6 `prefix` to delegate from")
	r.DelegatedLength = 56
	flags.Var((*number)(&r.DelegatedLength), "delegated-length", "the length of each subscriber's prefix")
	flags.Var((*number)(&r.Subscribers), "subscribers", "how many subscribers, at least")
	flags.Var((*number)(&r.Ports), "ports", "how many ports for each, at least")
	flags.Var((*number)(&r.Exclusive), "exclusive", "4rd: how many more subscribers get a whole address each")
	flags.StringVar(&r.Name, "name", "residential", "the domain's name")
	flags.TextVar(&r.DMR, "dmr", netip.Prefix{},
		"translating modes: the `prefix` under which the IPv4 internet appears (default: the last /64 of --ipv6)")
	flags.TextVar(&r.BRAddress, "br-address", netip.Addr{},
		"tunnel modes: the `address` of the relay's end (default: in the last /64 of --ipv6)")
	flags.Var((*prefixList)(&r.AFTRPrefixes), "aftr-prefix", "4rd: the relay's /64, or one for each of --ipv4")
	flags.IntVar(&r.PSIDOffset, "psid-offset", 6, "MAP: how many bits of a port come before the port set ID")
	flags.IntVar(&r.ContiguousPorts, "contiguous-ports", 0,
		"dIVI-pd: how many ports in a row a subscriber gets (default: 1024 / the sharing ratio)")
	flags.IntVar(&r.Suffix, "suffix", 0, "4rd: the bits that lead to a CE behind another router")
	flags.IntVar(&r.SuffixLength, "suffix-length", 0, "4rd: the length of --suffix, in bits")
	extend := flags.String("extend", "", "add --ipv4 to the domain in this config `file`, and renumber nobody")
	format := flags.String("format", "all",
		"all for a summary and the whole config, toml for only the domain, or kea for the DHCP server's config")
	flags.TextVar(&site.Link, "kea-subnet", netip.Prefix{},
		"the `prefix` of the link on which CEs ask (default: --ipv6)")
	flags.StringVar(&site.Interface, "kea-interface", "",
		"Kea's `interface` on that link, unless requests are relayed to it")
	isMesh := meshFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("extend", "exclusive")

	cmd.RunE = func(*cobra.Command, []string) error {
		r.Mode = rules.Mode(strings.ToLower(*mode))
		var p *plan.Plan
		var err error
		if *extend == "" {
			p, err = plan.Make(r)
		} else if p, err = plan.Extend(*extend, r, flags.Changed); err == nil {
			r.Mode = p.Mode
		}
		if err != nil {
			return err
		}
		for _, only := range modeFlags {
			if flags.Changed(only.flag) && !slices.Contains(strings.Fields(only.modes), string(r.Mode)) {
				return fmt.Errorf("--%s is not for mode %s, but for %s; remove it or change --mode",
					only.flag, r.Mode, only.modes)
			}
		}
		if *format != "kea" {
			return printPlan(cmd.OutOrStdout(), p, *format)
		}
		server, err := p.Kea(site, *isMesh)
		if err != nil {
			return err
		}
		return server.Write(cmd.OutOrStdout())
	}
	return cmd
}

var modeFlags = []struct{ flag, modes string }{
	{"dmr", "map-t 4via6 divi-pd"}, {"br-address", "map-e divi-pd-e 6rd"}, {"aftr-prefix", "4rd-t 4rd-e"},
	{"psid-offset", "map-t map-e"}, {"contiguous-ports", "divi-pd divi-pd-e"},
	{"exclusive", "4via6 4rd-t 4rd-e"}, {"suffix", "4via6 4rd-t 4rd-e"}, {"suffix-length", "4via6 4rd-t 4rd-e"},
}

func printPlan(out io.Writer, p *plan.Plan, format string) error {
	var text string
	switch format {
	case "toml":
		text = p.TOML()
	case "all":
		text = "# " + strings.Join(p.Summary(), "\n# ") + "\n\n" + p.File()
	default:
		return fmt.Errorf("there is no --format %q; use all, toml or kea", format)
	}
	_, err := io.WriteString(out, text)
	return err
}

// A number is a flag that may be written as people write one: 200,000, or /56.
type number int

var numberText = regexp.MustCompile(`^/?\d{1,3}([,_ '.]\d{3})+$|^/\d+$`)

func (n *number) String() string { return strconv.Itoa(int(*n)) }
func (*number) Type() string     { return "number" }

func (n *number) Set(text string) error {
	if text = strings.TrimSpace(text); numberText.MatchString(text) {
		text = strings.Join(strings.FieldsFunc(text, func(r rune) bool { return r < '0' || r > '9' }), "")
	}
	value, err := strconv.ParseInt(text, 0, 0)
	*n = number(value)
	if err != nil {
		return errors.New("write a whole number, such as 200000 or 200,000")
	}
	return nil
}

// A prefixList is a flag that may be repeated, or hold commas.
type prefixList []netip.Prefix

func (*prefixList) String() string { return "" }
func (*prefixList) Type() string   { return "prefixes" }

func (l *prefixList) Set(text string) error {
	for word := range strings.SplitSeq(text, ",") {
		p, err := netip.ParsePrefix(strings.TrimSpace(word))
		if err != nil {
			return fmt.Errorf("%q is no prefix; write an address and its length, such as 192.0.2.0/24", word)
		}
		*l = append(*l, p)
	}
	return nil
}

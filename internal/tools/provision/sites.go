package provision

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"softwired/internal/sys/textfile"
)

// A Site is a link on which homes ask, such as that of one BNG.
type Site struct {
	Link      netip.Prefix   // Kea picks the site that holds a DHCPv6 relay's link address
	Interface string         // or, if it is set, the one on whose interface a request came
	Shares    []netip.Prefix // nil for all prefixes
}

// A Home is one whose binding is reserved for it.
type Home struct {
	Prefix netip.Prefix // that it is delegated
	DUID   string
	MAC    string // in place of a DUID
}

// readTable visits the rows of a CSV file that has some columns, and of each group in needed at least one.
func readTable(in io.Reader, example string, needed [][]string, visit func(cell func(string) string) error) error {
	var names []string
	rows, err := textfile.OpenRows(in, func(h textfile.Heading) (textfile.Fit, error) {
		found := strings.Split(strings.ToLower(strings.Join(h.Names, "\n")), "\n")
		for _, group := range needed {
			if !slices.ContainsFunc(group, func(name string) bool { return slices.Contains(found, name) }) {
				return textfile.NoFit, nil
			}
		}
		names = found
		return textfile.Fits, nil
	})
	if err != nil || names == nil {
		return cmp.Or(err, fmt.Errorf("no line names the columns; start the file with %s", example))
	}
	for {
		row, err := rows.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil && strings.Join(row, "") != "" && !strings.HasPrefix(row[0], "#") {
			err = visit(func(name string) string {
				if at := slices.Index(names, name); at >= 0 && at < len(row) {
					return row[at]
				}
				return ""
			})
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", rows.Line, err)
		}
	}
}

func parsePrefix(column, text string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(text)
	if err != nil || !p.Addr().Is6() {
		return p, fmt.Errorf("%s %.60q is no IPv6 prefix; write one such as 2001:db8:100::/40", column, text)
	}
	if column != "link" && p != p.Masked() {
		return p, fmt.Errorf("%s %s has host bits set; write %s", column, p, p.Masked())
	}
	return p.Masked(), nil
}

// ReadSites reads CSV with a row for each share of each link.
func ReadSites(in io.Reader) (sites []Site, _ error) {
	var taken []netip.Prefix
	err := readTable(in, "link,prefix", [][]string{{"link"}, {"prefix"}}, func(cell func(string) string) error {
		link, errLink := parsePrefix("link", cell("link"))
		share, errShare := parsePrefix("prefix", cell("prefix"))
		if err := cmp.Or(errLink, errShare); err != nil {
			return err
		}
		if at := slices.IndexFunc(taken, share.Overlaps); at >= 0 {
			return fmt.Errorf("%s overlaps %s, so two homes could get one prefix; make one narrower", share, taken[at])
		}
		taken = append(taken, share)
		at := slices.IndexFunc(sites, func(s Site) bool { return s.Link == link })
		if at < 0 {
			at = len(sites)
			sites = append(sites, Site{Link: link})
		}
		sites[at].Interface = cmp.Or(sites[at].Interface, cell("interface"))
		sites[at].Shares = append(sites[at].Shares, share)
		return nil
	})
	if err == nil && sites == nil {
		err = errors.New("it has no rows; add one for each link, such as 2001:db8:b:1::/64,2001:db8:100::/40")
	}
	return sites, err
}

var duidText = regexp.MustCompile(`^[[:xdigit:]]{2}(:?[[:xdigit:]]{2}){2,129}$`)

// ReadHomes reads CSV with a row for each home.
func ReadHomes(in io.Reader) (homes []Home, _ error) {
	isKnown := map[string]bool{}
	err := readTable(in, "prefix,duid", [][]string{{"prefix"}, {"duid", "mac"}}, func(cell func(string) string) error {
		prefix, err := parsePrefix("prefix", cell("prefix"))
		if err != nil {
			return err
		}
		h := Home{Prefix: prefix, DUID: strings.ToLower(cell("duid"))}
		if mac, err := net.ParseMAC(cell("mac")); h.DUID == "" && err == nil {
			h.MAC = mac.String()
		} else if !duidText.MatchString(h.DUID) {
			return fmt.Errorf("%s has no duid or mac that can be read; write one such as 00:03:00:01:02:00:5e:00:53:01",
				prefix)
		}
		for _, key := range []string{prefix.String(), strings.ReplaceAll(h.DUID, ":", "") + h.MAC} {
			if isKnown[key] {
				return fmt.Errorf("%s is in an earlier row too; remove one", key)
			}
			isKnown[key] = true
		}
		homes = append(homes, h)
		return nil
	})
	return homes, err
}

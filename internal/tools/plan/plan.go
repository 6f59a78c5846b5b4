// Package plan turns the addresses that an ISP has into rules.
//
// Each IPv4 prefix becomes one rule. They all have the same PSID length, so a larger IPv4 prefix
// takes a larger share of the IPv6 prefix, as in section 6 of the 4rd draft.
package plan

import (
	"cmp"
	"errors"
	"fmt"
	"math/big"
	"math/bits"
	"net/netip"
	"slices"

	"softwired/internal/tools/provision"
	"softwired/internal/tools/provision/kea"
	"softwired/rules"
)

// A Request is what the ISP has and wants. Errors name its fields by their flags.
type Request struct {
	Name            string
	Mode            rules.Mode
	IPv4            []netip.Prefix
	IPv6            netip.Prefix
	DelegatedLength int
	Subscribers     int // at least; 0 if not given
	Ports           int // each, at least; 0 if not given
	Exclusive       int // 4rd: how many more subscribers have a shorter prefix, and with it a whole address

	PSIDOffset           int // MAP
	ContiguousPorts      int // dIVI-pd; 0 to choose
	Suffix, SuffixLength int // 4rd

	// The relay's own end. Any that the mode needs and that is unset comes from what is left of IPv6.
	DMR          netip.Prefix
	BRAddress    netip.Addr
	AFTRPrefixes []netip.Prefix // one, or one for each of IPv4
}

// A Plan is a domain that meets a request.
type Plan struct {
	Request
	Domain rules.Domain
	Share  rules.PortSet // of the subscriber who has fewest ports

	old *original // if it extends a domain, whose rules then come first
}

func (r *Request) isMAP() bool   { return r.Mode == rules.MAPT || r.Mode == rules.MAPE }
func (r *Request) isDIVI() bool  { return r.Mode == rules.DIVIPD || r.Mode == rules.DIVIPDE }
func (r *Request) hasAFTR() bool { return r.Mode == rules.FourRDT || r.Mode == rules.FourRDE }
func (r *Request) is4rd() bool   { return r.hasAFTR() || r.Mode == rules.FourViaSix }

// Make finds the plan. If there is none, the error says which number to change.
func Make(r Request) (*Plan, error) {
	if r.Mode == rules.SixRD {
		return make6RD(r)
	}
	if err := cmp.Or(r.checkNumbers(), r.checkPrefixes()); err != nil {
		return nil, err
	}
	if err := r.checkExclusive(); err != nil {
		return nil, err
	}
	psidBits, err := r.psidBits()
	if err != nil {
		return nil, err
	}
	p := &Plan{Request: r, Share: r.share(psidBits), Domain: rules.Domain{Name: r.Name, Mode: r.Mode}}
	if err := p.checkRoom(); err != nil {
		return nil, err
	}
	p.allot()
	if err := p.placeRelay(); err != nil {
		return nil, err
	}
	if _, err := rules.Build([]rules.Domain{p.Domain}); err != nil {
		return nil, err
	}
	return p, nil
}

func (r *Request) checkNumbers() error {
	switch {
	case !r.isMAP() && !r.isDIVI() && !r.is4rd():
		return fmt.Errorf("--mode %q cannot be planned; use map-t, map-e, 4via6, 4rd-t, 4rd-e, divi-pd, "+
			"divi-pd-e or 6rd", r.Mode)
	case r.Name == "":
		return errors.New("--name is empty; give the domain one")
	case r.DelegatedLength < 16 || r.DelegatedLength > 64:
		return fmt.Errorf("--delegated-length %d is out of range; use 16 to 64", r.DelegatedLength)
	case r.Subscribers < 0 || r.Ports < 0 || r.Ports > 1<<16:
		return errors.New("--subscribers must be positive, and --ports from 1 to 65536")
	case r.Subscribers == 0 && r.Ports == 0:
		return errors.New("say how far to share: give --subscribers, or --ports for each, or both")
	case r.PSIDOffset < 0 || r.PSIDOffset > 15:
		return fmt.Errorf("--psid-offset %d is out of range; use 0 to 15", r.PSIDOffset)
	case r.ContiguousPorts < 0 || r.ContiguousPorts > 1<<15 || bits.OnesCount(uint(r.ContiguousPorts)) > 1:
		return fmt.Errorf("--contiguous-ports %d must be a power of two up to 32768, "+
			"since DHCPv6 can tell a CE of no other", r.ContiguousPorts)
	case r.SuffixLength < 0 || r.DelegatedLength+r.SuffixLength > 64:
		return fmt.Errorf("--suffix-length %d does not fit after a /%d; use 0 to %d",
			r.SuffixLength, r.DelegatedLength, 64-r.DelegatedLength)
	}
	return nil
}

func (r *Request) checkPrefixes() error {
	if len(r.IPv4) == 0 || !r.IPv6.Addr().Is6() {
		return errors.New("give the prefixes to share out, as in --ipv4 192.0.2.0/24 --ipv6 2001:db8::/32")
	}
	if r.IPv6 != r.IPv6.Masked() {
		return fmt.Errorf("--ipv6 %s has host bits set; write %s", r.IPv6, r.IPv6.Masked())
	}
	sorted := slices.SortedFunc(slices.Values(r.IPv4), netip.Prefix.Compare)
	for i, p := range sorted {
		switch {
		case !p.Addr().Is4():
			return fmt.Errorf("--ipv4 %s is not IPv4; write one like 192.0.2.0/24", p)
		case p != p.Masked():
			return fmt.Errorf("--ipv4 %s has host bits set; write %s", p, p.Masked())
		case i > 0 && p.Overlaps(sorted[i-1]):
			return fmt.Errorf("--ipv4 %s is inside %s; leave one out", p, sorted[i-1])
		}
	}
	if n := len(r.AFTRPrefixes); n > 1 && n != len(r.IPv4) {
		return fmt.Errorf("--aftr-prefix has %d prefixes; give one, or one for each of the %d of --ipv4",
			n, len(r.IPv4))
	}
	return nil
}

// Addresses returns how many IPv4 addresses there are.
func (r *Request) Addresses() (n int64) {
	for _, p := range r.IPv4 {
		n += 1 << (32 - p.Bits())
	}
	return n
}

// shared returns how many of the addresses are shared.
func (r *Request) shared() int64 { return r.Addresses() - int64(r.Exclusive) }

func (r *Request) checkExclusive() error {
	switch {
	case r.Exclusive < 0 || r.shared() <= 0:
		return fmt.Errorf("--exclusive %d leaves no address to share; use 0 to %d", r.Exclusive, r.Addresses()-1)
	case r.Exclusive > 0 && r.SuffixLength > 0:
		return errors.New("a suffix needs prefixes of one length; leave out --exclusive or --suffix-length")
	}
	return nil
}

// share returns the smallest port set that a PSID of this length gives, which has no ports if the
// mode allows no such length.
func (r *Request) share(psidBits int) rules.PortSet {
	set := rules.PortSet{Length: psidBits}
	switch {
	case psidBits == 0:
	case r.isMAP():
		set.Offset = r.PSIDOffset
		set.Floor = 1 << (16 - r.PSIDOffset) & 0xffff
	case r.isDIVI():
		// Unless told, runs as long as leave every subscriber the same number of ports.
		run := cmp.Or(r.ContiguousPorts, max(1024>>psidBits, 1))
		set.Offset = 16 - psidBits - bits.TrailingZeros(uint(run))
		set.Floor = 1024
	default:
		set.Offset = 15 - psidBits
		set.Floor = 4096
		set.Reversed = true
	}
	if set.Offset < 0 || set.Offset+set.Length > 16 {
		return rules.PortSet{Floor: 1 << 16}
	}
	return set
}

// psidBits shares as little as holds the subscribers, or if they are not given, as far as the ports allow.
func (r *Request) psidBits() (int, error) {
	most := 0
	for r.share(most+1).Count() >= max(r.Ports, 1) {
		most++
	}
	if r.Subscribers == 0 {
		return most, nil
	}
	need := bits.Len64(uint64((int64(r.Subscribers) - 1) / r.shared()))
	if need <= most {
		return need, nil
	}
	problem := fmt.Sprintf("%d addresses hold at most %d subscribers with %d ports each; "+
		"lower --subscribers to that, or give --ipv4 %d addresses",
		r.shared(), r.shared()<<most, r.share(most).Count(), (r.Subscribers-1)>>most+1+r.Exclusive)
	if ports := r.share(min(need, 17)).Count(); ports > 0 {
		problem += fmt.Sprintf(", or lower --ports to %d", ports)
	}
	return 0, errors.New(problem)
}

// Capacity returns how many subscribers the plan holds if none has a shorter prefix.
func (p *Plan) Capacity() int64 { return p.Addresses() << p.Share.Length }

func (p *Plan) checkRoom() error {
	need := bits.Len64(uint64(p.Capacity() - 1))
	short := need - (p.DelegatedLength - p.IPv6.Bits())
	if short <= 0 {
		return nil
	}
	problem := fmt.Sprintf("--ipv6 %s is too small for %d prefixes of length %d; make it a /%d",
		p.IPv6, p.Capacity(), p.DelegatedLength, p.IPv6.Bits()-short)
	if p.DelegatedLength+short <= 64 {
		problem += fmt.Sprintf(", or raise --delegated-length to %d", p.DelegatedLength+short)
	}
	switch fewer := p.Share.Length - short; {
	case fewer < 0:
		problem += ", or give --ipv4 fewer addresses"
	case p.Subscribers > 0:
		problem += fmt.Sprintf(", or lower --subscribers to %d", p.Addresses()<<fewer)
	default:
		problem += fmt.Sprintf(", or raise --ports to %d", p.share(fewer).Count())
	}
	return errors.New(problem)
}

// allot gives out IPv6 from the bottom, to large prefixes first, which leaves no gaps.
func (p *Plan) allot() {
	order := make([]int, len(p.IPv4))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return p.IPv4[a].Bits() - p.IPv4[b].Bits() })
	next := p.IPv6.Addr()
	for _, i := range order {
		ea := 32 - p.IPv4[i].Bits() + p.Share.Length
		r := rules.Rule{IPv4Prefix: p.IPv4[i], IPv6Prefix: netip.PrefixFrom(next, p.DelegatedLength-ea)}
		if p.old != nil {
			r.IPv6Prefix = p.old.take(netip.PrefixFrom(p.IPv6.Addr(), r.IPv6Prefix.Bits()))
		}
		switch {
		case p.isMAP():
			r.EALength = ea
			r.PSIDOffset = p.PSIDOffset
		case p.isDIVI():
			r.SharingRatio = 1 << p.Share.Length
			r.ContiguousPorts = 1
			if p.Share.Length > 0 {
				r.ContiguousPorts = 1 << (16 - p.Share.Offset - p.Share.Length)
			}
		case p.Exclusive == 0: // or else prefixes have two lengths
			r.CEPrefixLength = p.DelegatedLength
			r.Suffix = p.Suffix
			r.SuffixLength = p.SuffixLength
		}
		if len(p.AFTRPrefixes) > 1 || len(p.AFTRPrefixes) > 0 && p.old != nil {
			r.AFTRPrefix = p.AFTRPrefixes[i]
		}
		p.Domain.Rules = append(p.Domain.Rules, r)
		next = last64(r.IPv6Prefix, 1)
	}
}

// last64 returns the start of the last /64 in p, or of one that many after it.
func last64(p netip.Prefix, after int64) netip.Addr {
	var b [17]byte
	n := new(big.Int).SetBytes(p.Addr().AsSlice())
	n.Add(n, new(big.Int).Lsh(big.NewInt(1), uint(128-p.Bits())))
	n.Add(n, new(big.Int).Lsh(big.NewInt(after-1), 64))
	return netip.AddrFrom16([16]byte(n.FillBytes(b[:])[1:]))
}

func (p *Plan) placeRelay() error {
	spare := netip.PrefixFrom(last64(p.IPv6, 0), 64)
	d := &p.Domain
	var flag string
	var given bool
	switch {
	case p.hasAFTR():
		flag = "--aftr-prefix 2001:db8:ffff::/64"
		given = len(p.AFTRPrefixes) > 0
		if len(p.AFTRPrefixes) <= 1 {
			d.AFTRPrefix = slices.Concat(p.AFTRPrefixes, []netip.Prefix{spare})[0]
		}
	case p.Mode.Translates():
		flag = "--dmr 2001:db8:ffff::/64"
		given = p.DMR.IsValid()
		d.DMR = cmp.Or(p.DMR, spare)
	default:
		flag = "--br-address 2001:db8:ffff::1"
		given = p.BRAddress.IsValid()
		d.BRAddress = cmp.Or(p.BRAddress, spare.Addr().Next())
	}
	if !given && d.Rules[len(d.Rules)-1].IPv6Prefix.Overlaps(spare) {
		return fmt.Errorf("the subscribers fill %s, which leaves no room for the relay; "+
			"name a place outside it, as in %s", p.IPv6, flag)
	}
	return nil
}

// Kea returns the config for Kea that tells the CEs the plan's rules, on one link.
func (p *Plan) Kea(site provision.Site, isMesh bool) (*kea.Server, error) {
	if p.Mode == rules.SixRD {
		site.Link = cmp.Or(site.Link, p.IPv4[0])
		return provision.Kea6RD(&p.Domain, site), nil
	}
	table, _ := rules.Build([]rules.Domain{p.Domain}) // it was built before
	relay := provision.New(table)
	relay.Mesh = isMesh
	site.Link = cmp.Or(site.Link, p.IPv6)
	server, _, err := relay.Kea([]provision.Site{site}, nil)
	return server, err
}

package history

import (
	"bytes"
	"encoding/gob"
	"net/netip"

	"go.etcd.io/bbolt"

	"softwired/rules"
)

// Version 1 stored the domains in gob, which goes by the names of Go's fields. These two types are
// therefore the format, and must never change.
type (
	domainV1 struct {
		Name, Mode          string
		DMR, AFTRPrefix     netip.Prefix
		BRAddress           netip.Addr
		LegacyIID, PlainIID bool
		PSIDOffset          int
		IPv4Pools           []netip.Prefix
		Rules               []ruleV1
	}
	ruleV1 struct {
		IPv4Prefix, IPv6Prefix, GlobalPrefix, TransitPrefix, AFTRPrefix netip.Prefix
		EALength, PSIDOffset, PSID, PSIDLength                          int
		CEPrefixLength, Suffix, SuffixLength                            int
		SharingRatio, ContiguousPorts                                   int
	}
)

func decodeVersion1(value []byte) (domains []rules.Domain, err error) {
	var stored []domainV1
	if err := gob.NewDecoder(bytes.NewReader(value)).Decode(&stored); err != nil {
		return nil, err
	}
	for _, old := range stored {
		d := rules.Domain{
			Name: old.Name, Mode: rules.Mode(old.Mode),
			DMR: old.DMR, AFTRPrefix: old.AFTRPrefix, BRAddress: old.BRAddress,
			LegacyIID: old.LegacyIID, PlainIID: old.PlainIID,
			PSIDOffset: old.PSIDOffset, IPv4Pools: old.IPv4Pools,
		}
		for _, r := range old.Rules {
			d.Rules = append(d.Rules, rules.Rule{
				IPv4Prefix: r.IPv4Prefix, IPv6Prefix: r.IPv6Prefix,
				GlobalPrefix: r.GlobalPrefix, TransitPrefix: r.TransitPrefix, AFTRPrefix: r.AFTRPrefix,
				EALength: r.EALength, PSIDOffset: r.PSIDOffset, PSID: r.PSID, PSIDLength: r.PSIDLength,
				CEPrefixLength: r.CEPrefixLength, Suffix: r.Suffix, SuffixLength: r.SuffixLength,
				SharingRatio: r.SharingRatio, ContiguousPorts: r.ContiguousPorts,
			})
		}
		domains = append(domains, d)
	}
	return domains, nil
}

// migrate rewrites a file of version 1 in today's format. A damaged value stays as it is, and so goes on
// being reported as damaged.
func (h *History) migrate(tx *bbolt.Tx) error {
	versions := tx.Bucket(domainsBucket)
	var times [][]byte
	_ = versions.ForEach(func(key, _ []byte) error {
		times = append(times, bytes.Clone(key))
		return nil
	})
	for _, key := range times {
		domains, err := decodeVersion1(versions.Get(key))
		if err != nil {
			continue
		}
		if err := versions.Put(key, encodeDomains(domains)); err != nil {
			return err
		}
	}
	h.version = version
	return nil
}

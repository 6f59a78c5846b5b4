package config

import (
	"fmt"
	"slices"

	"softwired/internal/config/model"
	"softwired/rules"
)

// canonical returns the model in one spelling, so that two configs that mean the same have the same one.
// Each key that has a default gets the value that is in force, and ports become links. Any key that is not
// named here is copied, and so is compared as it was written. Rules and bindings are left out.
func (c *Config) canonical() *model.Config {
	m := *c.Model
	m.Management.Socket = c.Socket
	m.Management.StateDir = c.StateDir
	m.Management.RouteTable = &c.RouteTable
	m.Management.History = new(model.Duration(c.History))
	if m.Cluster != nil {
		m.Cluster = new(*m.Cluster)
		m.Cluster.Prefix = c.Cluster.Prefix
		m.Cluster.CAFile = c.Cluster.CAFile
		m.Cluster.CertFile = c.Cluster.CertFile
		m.Cluster.KeyFile = c.Cluster.KeyFile
		m.Cluster.SharedConfig = &c.SharesConfig
	}
	if m.SFlow != nil {
		m.SFlow = new(*m.SFlow)
		m.SFlow.SampleRate = &c.SFlow.SampleRate
	}
	if m.PortUsage != nil {
		m.PortUsage = &model.PortUsage{Period: new(model.Duration(c.PortUsagePeriod))}
	}
	c.canonicalLimits(&m.Limits)

	m.Ports = model.Ports{}
	m.Links = nil
	for i, given := range linksOf(c.Model) {
		m.Links = append(m.Links, canonicalLink(given.Link, &c.Links[i]))
	}
	m.Filters = slices.Clone(m.Filters)
	for i := range m.Filters {
		f := &m.Filters[i]
		f.Side = c.Filters[i].Side.String()
		f.Protocols = nil
		for _, number := range c.Filters[i].Protocols {
			f.Protocols = append(f.Protocols, fmt.Sprint(number))
		}
	}
	m.Domains = slices.Clone(m.Domains)
	for i := range m.Domains {
		canonicalDomain(&m.Domains[i], &c.Domains[i])
	}
	return &m
}

func (c *Config) canonicalLimits(l *model.Limits) {
	used := &c.Limits
	l.ICMPErrors, l.ICMPErrorsEach = &used.Errors.All, &used.Errors.Each
	l.Answers, l.AnswersEach = &used.Answers.All, &used.Answers.Each
	l.HostPackets = &used.HostPackets.All
	l.HostPacketsEach = &used.HostPackets.Each
	l.DHCPRequests = &used.DHCPRequests.All
	l.DHCPRequestsEach = &used.DHCPRequests.Each
	l.FragmentDatagrams = &used.Datagrams.All
	l.FragmentDatagramsEach = &used.Datagrams.Each
	l.FragmentTimeout = new(model.Duration(used.FragmentTimeout))
	l.FragmentsWhenOverloaded = &used.OverloadedFragments
}

func canonicalLink(l model.Link, used *Link) model.Link {
	l.Carries = []string{used.Carries.String()}
	if len(l.Devices) == 1 {
		l.Device = l.Devices[0]
		l.Devices = nil
	}
	l.MTU = &used.MTU
	l.ProxyARP = new(used.ProxyARP.IsValid())
	return l
}

func canonicalDomain(d *model.Domain, used *rules.Domain) {
	d.Name = used.Name
	if !used.LegacyIID && !used.PlainIID && !used.IPv4IID {
		d.IID = ""
	}
	d.PSIDOffset = &used.PSIDOffset
	d.Hairpin = new(!used.NoHairpin)
	d.ICMPOnDrop = &used.ICMPOnDrop
	d.InnerFragmentation = &used.InnerFragmentation
	d.FlowLabel = &used.FlowLabel
	d.IgnoreDF = &used.IgnoreDF
	d.TunnelErrors = new(!used.NoTunnelErrors)
	d.AllowPrivate = &used.AllowPrivate
	d.ICMPNamesRouter = &used.NameRouters
	d.RewriteFragmentIDs = &used.RewriteFragmentIDs
	d.TCPMSS = &used.TCPMSS
	if d.DHCP != nil {
		d.DHCP = new(*d.DHCP)
		d.DHCP.PSIDLength = &used.DHCP.PSIDLength
		d.DHCP.LeaseTime = new(model.Duration(used.DHCP.LeaseTime))
		d.DHCP.LeasesPerSubscriber = &used.DHCP.Leases
		d.DHCP.SubscriberPrefixLength = &used.DHCP.PrefixLength
	}
	d.Rules = nil
	d.Bindings = nil
	d.BindingsFile = ""
}

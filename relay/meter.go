package relay

import "softwired/relay/internal/meter"

type (
	// SubscriberRates are those that single subscribers have in place of their domain's. nil has none.
	SubscriberRates = meter.Limits
	// A PolicedReport is what one engine has dropped of one direction of one subscriber, for being over its rate.
	PolicedReport = meter.Report
	// A PolicedSample is one of those packets.
	PolicedSample = meter.Sample
	// A PortCensus records the ports from which subscribers send. All engines of a relay can share one.
	PortCensus = meter.Census
	// CountedAddresses are a run of those whose ports it records.
	CountedAddresses = meter.Counted
)

// MaxPolicedReports is how many an engine keeps.
const MaxPolicedReports = meter.MaxReports

// TakePoliced appends the engine's reports to a list, and forgets them. Call it several times a second.
func (e *Engine) TakePoliced(list []PolicedReport) []PolicedReport { return e.meter.TakeReports(list) }

// CountPorts has the engine record ports in a census, until it is called with nil.
func (e *Engine) CountPorts(c *PortCensus) { e.meter.Census = c }

// Package verdict names what can become of a frame. One name serves as the counter, the metric's
// label, the word in a trace and the row in the troubleshooting table.
package verdict

// A Verdict is the end of one frame.
type Verdict uint8

// OK is no verdict yet: the step passed. Everything after Held is a drop.
const (
	OK Verdict = iota
	Forwarded
	Consumed
	Held

	Truncated
	Malformed
	BadChecksum
	WrongMAC
	WrongVLAN
	NotIP
	Martian
	NotForRelay
	NotServed
	NoRule
	NoBinding
	ExcludedPort
	NoPort
	SpoofedSource
	PoolSource
	SourceNotAllowed
	TTLExpired
	TooBig
	SourceRoute
	Untranslatable
	BadQuote
	ZeroChecksumFragment
	Congestion
	RoutingLoop
	FragmentDuplicate
	FragmentOverlap
	FragmentTimeout
	FragmentLimit
	FragmentShed
	RateLimited
	NoGateway
	TxFull
	Filtered
	Blocked
	HandOffFull
	Policed
	Count
)

var names = [Count]string{
	OK: "ok", Forwarded: "forwarded", Consumed: "consumed", Held: "held",

	Truncated:            "truncated",
	Malformed:            "malformed",
	BadChecksum:          "bad_checksum",
	WrongMAC:             "wrong_mac",
	WrongVLAN:            "wrong_vlan",
	NotIP:                "not_ip",
	Martian:              "martian",
	NotForRelay:          "not_for_relay",
	NotServed:            "not_served",
	NoRule:               "no_rule",
	NoBinding:            "no_binding",
	ExcludedPort:         "excluded_port",
	NoPort:               "no_port",
	SpoofedSource:        "spoofed_source",
	PoolSource:           "pool_source",
	SourceNotAllowed:     "source_not_allowed",
	TTLExpired:           "ttl_expired",
	TooBig:               "too_big",
	SourceRoute:          "source_route",
	Untranslatable:       "untranslatable",
	BadQuote:             "bad_quote",
	ZeroChecksumFragment: "zero_checksum_fragment",
	Congestion:           "congestion",
	RoutingLoop:          "routing_loop",
	FragmentDuplicate:    "fragment_duplicate",
	FragmentOverlap:      "fragment_overlap",
	FragmentTimeout:      "fragment_timeout",
	FragmentLimit:        "fragment_limit",
	FragmentShed:         "fragment_shed",
	RateLimited:          "rate_limited",
	NoGateway:            "no_gateway",
	TxFull:               "tx_full",
	Filtered:             "filtered",
	Blocked:              "blocked",
	HandOffFull:          "handoff_full",
	Policed:              "policed",
}

func (v Verdict) String() string { return names[v] }

// IsDrop reports whether v is a reason for a drop.
func (v Verdict) IsDrop() bool { return v > Held }

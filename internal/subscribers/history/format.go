package history

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"

	"softwired/internal/config/model"
	"softwired/rules"
)

// version is the format of history.db, which is a bbolt file with the buckets below. Numbers are 8 bytes,
// big-endian, and times are such numbers of Unix nanoseconds. Version 1 has no bootsBucket, and another domainsBucket.
//
// Changes are logged under a stamp, which is the uptime plus a number that is fixed for each boot. So stamps keep
// their order whatever the clock does. As long as it is right they are also the time, as they always were in version 1.
const version = 2

var (
	// metaBucket has a number under "version", and under each name that History.numbers gives.
	metaBucket = []byte("meta")

	// domainsBucket has the domains under the stamp from which they held. A value is a JSON list with the
	// config's own keys, as far as they say who holds what:
	//
	//	[{"name": "home", "mode": "map-t", "dmr": "2001:db8:ffff::/64",
	//	  "rule": [{"ipv4_prefix": "192.0.2.0/24", "ipv6_prefix": "2001:db8::/40",
	//	            "ea_length": 16, "psid_offset": 6}]}]
	domainsBucket = []byte("domains")

	// boundBucket has the config's bindings as they are now, under the 4 bytes of their IPv4 address. See address.
	boundBucket = []byte("bindings")

	// pastBucket is a store.Log of the changes to those bindings.
	pastBucket = []byte("past")

	// bootsBucket has each boot of the machine as JSON, under its first stamp. See boot.
	bootsBucket = []byte("boots")
)

var be = binary.BigEndian

func number(n int64) []byte { return be.AppendUint64(nil, uint64(n)) }

func encodeDomains(domains []rules.Domain) []byte {
	mappings := make([]model.Domain, len(domains))
	for i := range domains {
		mappings[i] = model.MappingOf(&domains[i])
	}
	value, _ := json.Marshal(mappings) // numbers and text cannot fail
	return value
}

// decodeDomains reads a value of domainsBucket, from a file of some version.
func decodeDomains(value []byte, fileVersion int64) ([]rules.Domain, error) {
	if fileVersion == 1 {
		return decodeVersion1(value)
	}
	var mappings []model.Domain
	decoder := json.NewDecoder(bytes.NewReader(value))
	decoder.DisallowUnknownFields() // to pass over a key could name the wrong holder
	if err := decoder.Decode(&mappings); err != nil {
		return nil, fmt.Errorf("its domains cannot be read: %w", err)
	}
	domains := make([]rules.Domain, len(mappings))
	for i := range mappings {
		domains[i] = mappings[i].Compile()
	}
	return domains, nil
}

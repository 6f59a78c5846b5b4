package upnp

import (
	"cmp"
	"crypto/sha256"
	"encoding/xml"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A service is a set of actions.
type service struct {
	name, id string
	newest   int // version
	actions  []action
}

func (s *service) kind() string { return "urn:schemas-upnp-org:service:" + s.name + ":" }

// A device holds the next one in devices, and may have a service.
type device struct {
	name    string
	service *service
}

var devices = []device{
	{"InternetGatewayDevice", nil},
	{"WANDevice", &service{"WANCommonInterfaceConfig", "WANCommonIFC1", 1, linkActions}},
	{"WANConnectionDevice", &service{"WANIPConnection", "WANIPConn1", 2, connectionActions}},
}

// versions are each shown as a gateway of their own, since some consoles cannot read the description of version 2.
var versions = []int{1, 2}

func (d device) kind(version int) string {
	return fmt.Sprintf("urn:schemas-upnp-org:device:%s:%d", d.name, version)
}

func (d device) serviceKind(version int) string {
	return fmt.Sprint(d.service.kind(), min(version, d.service.newest))
}

// uuid is the same after a restart, so that hosts know the gateway again.
func (d device) uuid(version int, seed string) string {
	b := sha256.Sum256([]byte(seed + d.kind(version)))
	b[6] = b[6]&0x0f | 0x80 // version 8, which may be made in any way
	b[8] = b[8]&0x3f | 0x80
	return fmt.Sprintf("uuid:%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:16])
}

const specVersion = "<specVersion><major>1</major><minor>0</minor></specVersion>"

func describeGateway(version int, seed string) string {
	text := ""
	for _, d := range slices.Backward(devices) {
		inner := text
		text = "<device>" + elements("", strings.Fields("deviceType friendlyName manufacturer modelName UDN"),
			[]any{d.kind(version), "softwired", "softwired", "CE", d.uuid(version, seed)})
		if s := d.service; s != nil {
			path := fmt.Sprintf("/%d/%s", version, s.name)
			fields := elements("", strings.Fields("serviceType serviceId SCPDURL controlURL eventSubURL"),
				[]any{d.serviceKind(version), "urn:upnp-org:serviceId:" + s.id, path, path, path})
			text += "<serviceList><service>" + fields + "</service></serviceList>"
		}
		if inner != "" {
			text += "<deviceList>" + inner + "</deviceList>"
		}
		text += "</device>"
	}
	return xml.Header + `<root xmlns="urn:schemas-upnp-org:device-1-0">` + specVersion + text + "</root>"
}

// A variable is the state that an argument stands for. Unless variables says otherwise, it is a string of that name.
type variable struct{ name, dataType string }

var variables = map[string]variable{
	"ExternalPort":               {"ExternalPort", "ui2"},
	"ReservedPort":               {"ExternalPort", "ui2"},
	"StartPort":                  {"ExternalPort", "ui2"},
	"EndPort":                    {"ExternalPort", "ui2"},
	"InternalPort":               {"InternalPort", "ui2"},
	"Protocol":                   {"PortMappingProtocol", "string"},
	"Enabled":                    {"PortMappingEnabled", "boolean"},
	"LeaseDuration":              {"PortMappingLeaseDuration", "ui4"},
	"PortMappingIndex":           {"PortMappingNumberOfEntries", "ui2"},
	"NumberOfPorts":              {"PortMappingNumberOfEntries", "ui2"},
	"Manage":                     {"A_ARG_TYPE_Manage", "boolean"},
	"PortListing":                {"A_ARG_TYPE_PortListing", "string"},
	"RSIPAvailable":              {"RSIPAvailable", "boolean"},
	"NATEnabled":                 {"NATEnabled", "boolean"},
	"Uptime":                     {"Uptime", "ui4"},
	"Layer1UpstreamMaxBitRate":   {"Layer1UpstreamMaxBitRate", "ui4"},
	"Layer1DownstreamMaxBitRate": {"Layer1DownstreamMaxBitRate", "ui4"},
}

func (s *service) describe(version int) string {
	used := map[string]string{}
	arguments := func(names, direction string) (text string) {
		for name := range strings.FieldsSeq(names) {
			v := cmp.Or(variables[name], variable{name, "string"})
			used[v.name] = v.dataType
			fields := strings.Fields("name direction relatedStateVariable")
			text += "<argument>" + elements("", fields, []any{"New" + name, direction, v.name}) + "</argument>"
		}
		return text
	}
	text := "<actionList>"
	for _, a := range s.actions {
		if a.since <= version {
			text += fmt.Sprintf("<action><name>%s</name><argumentList>%s%s</argumentList></action>",
				a.name, arguments(a.in, "in"), arguments(a.out, "out"))
		}
	}
	text += "</actionList><serviceStateTable>"
	for _, name := range slices.Sorted(maps.Keys(used)) {
		text += fmt.Sprintf(`<stateVariable sendEvents="no"><name>%s</name><dataType>%s</dataType></stateVariable>`,
			name, used[name])
	}
	return xml.Header + `<scpd xmlns="urn:schemas-upnp-org:service-1-0">` + specVersion + text +
		"</serviceStateTable></scpd>"
}

package main

import (
	"fmt"
	"math/big"
	"net/netip"

	"softwired/internal/config"
	"softwired/internal/tools/hostcheck"
	"softwired/rules"
)

// checked is what check --json prints.
type checked struct {
	Valid       bool            `json:"valid"`
	Error       string          `json:"error,omitempty"`
	Fingerprint string          `json:"fingerprint,omitempty"`
	Domains     []checkedDomain `json:"domains,omitzero"`
	Warnings    []string        `json:"warnings,omitzero"`
	Notes       []string        `json:"notes,omitzero"`
	Host        []hostFinding   `json:"host,omitzero"`
}

type checkedDomain struct {
	Name     string        `json:"name"`
	Mode     rules.Mode    `json:"mode"`
	Bindings int           `json:"bindings"`
	Rules    []checkedRule `json:"rules"`
}

type checkedRule struct {
	Internet     netip.Prefix `json:"internet_side"`
	Access       netip.Prefix `json:"access_side"`
	Subscribers  *big.Int     `json:"subscribers"`
	PrefixLength int          `json:"prefix_length"`
	Ports        int          `json:"ports"`
}

type hostFinding struct {
	Level string `json:"level"`
	Text  string `json:"text"`
	Fix   string `json:"fix,omitempty"`
}

func (report *checked) describe(c *config.Config) {
	report.Warnings = append([]string{}, warningsOf(c)...)
	report.Notes = append([]string{}, notesOf(c)...)
	report.Domains = []checkedDomain{}
	for i, summary := range c.Summaries {
		d := checkedDomain{c.Domains[i].Name, c.Domains[i].Mode, summary.Bindings, []checkedRule{}}
		for _, r := range summary.Rules {
			d.Rules = append(d.Rules,
				checkedRule{r.Inner, r.Outer, r.Subscribers(), r.Outer.Bits() + r.EALength, r.Ports.Count()})
		}
		report.Domains = append(report.Domains, d)
	}
	if len(c.Summaries) > 0 {
		report.Fingerprint = c.Outline().Fingerprint()
	}
}

func (report *checked) addFindings(all []hostcheck.Finding) {
	for _, f := range all {
		report.Host = append(report.Host, hostFinding{fmt.Sprint(f.Level), f.Text, f.Fix})
	}
}

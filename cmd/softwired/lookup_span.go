package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"softwired/internal/api"
	"softwired/internal/tools/lookup"
	"softwired/internal/tools/lookup/timestamp"
)

func (c *lookupCommandLine) edge(flag, text string) (time.Time, error) {
	if text == "" && flag == "until" {
		return time.Now().Truncate(time.Millisecond), nil
	}
	earliest, latest, err := timestamp.Bounds(text, c.zone)
	if err != nil {
		return earliest, fmt.Errorf("--%s: %w", flag, err)
	}
	if !earliest.Equal(latest) {
		return earliest, fmt.Errorf("--%s can be read several ways; add its offset, such as +01:00, or give --zone",
			flag)
	}
	return earliest, nil
}

func (c *lookupCommandLine) answerSpan(past *pastSource, args []string) error {
	if len(args) == 0 {
		return errors.New("--from needs one address and port, prefix or customer")
	}
	from, errFrom := c.edge("from", c.from)
	until, errUntil := c.edge("until", c.until)
	if err := cmp.Or(errFrom, errUntil); err != nil {
		return err
	}
	q := api.Span{Query: strings.Join(args, " "), From: from, Until: until}
	tenures, err := past.askSpan(q)
	if err == nil && c.records.Paths != nil {
		tenures, err = c.nameTenures(past, q, tenures)
	}
	if err != nil {
		return err
	}
	out := c.cmd.OutOrStdout()
	if !c.asJSON {
		printTenures(out, tenures)
	}
	for i := 0; i < len(tenures) && c.asJSON && err == nil; i++ {
		err = printJSON(out, tenures[i])
	}
	switch {
	case slices.ContainsFunc(tenures, func(t api.Tenure) bool { return t.Status == api.StatusUnknown }):
		return errors.New("part of the span is unknown, so the list may not be whole")
	case !slices.ContainsFunc(tenures, func(t api.Tenure) bool { return t.Holder != nil }):
		return fmt.Errorf("the history has no holder for %.80q in that span", q.Query)
	}
	return err
}

// nameTenures adds the customers from the records. For a customer, it adds what that one's prefixes held.
func (c *lookupCommandLine) nameTenures(past *pastSource, q api.Span, tenures []api.Tenure) ([]api.Tenure, error) {
	customer := q.Query
	if _, _, err := lookup.Parse(customer); err == nil {
		return c.records.Split(tenures)
	}
	prefixes, err := c.records.PrefixesOf(customer, q.From, q.Until)
	for i := 0; i < len(prefixes) && err == nil; i++ {
		var held []api.Tenure
		held, err = past.askSpan(api.Span{Query: prefixes[i].String(), From: q.From, Until: q.Until})
		tenures = append(tenures, held...)
	}
	if err != nil {
		return nil, err
	}
	return c.records.SplitFor(customer, tenures)
}

func (p *pastSource) askSpan(q api.Span) (tenures []api.Tenure, _ error) {
	isAnswered, err := p.fromFiles(func() error {
		timeline, err := lookup.TimelineOf(p.files, q)
		if err == nil {
			ask := func(questions []api.Question) { lookup.QueryAll(p.files, questions) }
			tenures, err = lookup.Tenures(q, timeline, ask, time.Now())
		}
		return err
	})
	if isAnswered {
		return tenures, err
	}
	query := url.Values{
		"query": {q.Query}, "from": {q.From.Format(time.RFC3339Nano)}, "until": {q.Until.Format(time.RFC3339Nano)},
	}
	err = p.client.Call(context.Background(), "GET", "/v1/lookup/span", query, nil, &tenures)
	return tenures, err
}

func printTenures(out io.Writer, tenures []api.Tenure) {
	const layout = "2006-01-02T15:04:05.000Z"
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	defer w.Flush()
	fmt.Fprintln(w, "from\tuntil\tstatus\taddress\tports\tholder\tcustomer\tnote")
	for _, t := range tenures {
		fmt.Fprintf(w, "%s\t%s\t%s\t", t.From.Format(layout), t.Until.Format(layout), t.Status)
		if t.Holder == nil {
			fmt.Fprintf(w, "\t\t\t\t%s\n", plain(t.Note))
			continue
		}
		ports := "all"
		if t.PSIDLength > 0 {
			ports = fmt.Sprintf("%d, PSID %d of %d bits", t.PortCount, t.PSID, t.PSIDLength)
		}
		access, _ := t.Access()
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\n", t.Address().Addr(), ports, access, plain(t.Customer), plain(t.Note))
	}
}

//go:build linux

package rig

import (
	"fmt"
	"html"
	"io"
	"slices"
	"strings"
)

// A report is tables of results, and the bars of a chart.
type report struct {
	tables []grid
	bars   []bar
}

type grid struct {
	title string
	rows  [][]string
}

type bar struct {
	name        string
	relay, wire float64
}

// add adds a row to the table with this title, which it starts if need be.
func (r *report) add(title string, heads []string, cells ...string) {
	at := slices.IndexFunc(r.tables, func(t grid) bool { return t.title == title })
	if at < 0 {
		at = len(r.tables)
		r.tables = append(r.tables, grid{title, [][]string{heads, slices.Repeat([]string{"---"}, len(heads))}})
	}
	r.tables[at].rows = append(r.tables[at].rows, cells)
}

func (r *report) markdown(w io.Writer) {
	for _, t := range r.tables {
		fmt.Fprintf(w, "## %s\n\n", t.title)
		for _, row := range t.rows {
			fmt.Fprintf(w, "| %s |\n", strings.Join(row, " | "))
		}
		fmt.Fprintln(w)
	}
}

func (r *report) chart(w io.Writer) {
	const left, width, top, pitch, thick = 110, 400, 44, 54, 20
	most := 0.0
	for _, b := range r.bars {
		most = max(most, b.relay, b.wire)
	}
	fmt.Fprintf(w, `<svg xmlns="http://www.w3.org/2000/svg" width="640" height="%d" font-family="sans-serif" `+
		`font-size="13">`+"\n", top+pitch*len(r.bars))
	fmt.Fprintln(w, `<rect width="100%" height="100%" fill="white"/><text x="10" y="24" font-weight="bold">Million `+
		`packets a second on one core</text>`)
	for i, b := range r.bars {
		y := top + pitch*i
		fmt.Fprintf(w, `<text x="10" y="%d">%s</text>`+"\n", y+thick+4, html.EscapeString(b.name))
		for j, rate := range []float64{b.relay, b.wire} {
			length := width * rate / most
			fmt.Fprintf(w, `<rect x="%d" y="%d" width="%.0f" height="%d" fill="%s"/>`,
				left, y+j*thick, length, thick-2, []string{"#1f6feb", "#b8c0c8"}[j])
			fmt.Fprintf(w, `<text x="%.0f" y="%d">%.1f %s</text>`+"\n", left+length+6, y+j*thick+14, rate, names[j])
		}
	}
	fmt.Fprintln(w, "</svg>")
}

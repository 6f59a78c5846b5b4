//go:build linux

package report

import (
	"cmp"
	"fmt"
	"math"
	"slices"
)

// A Plot is a line chart, laid out for the page's template.
type Plot struct {
	Title, XLabel  string
	XTicks, YTicks []Tick
	Lines          []Line
}

// A Tick is a label at a place on an axis.
type Tick struct {
	At    float64
	Label string
}

// A Line is one series.
type Line struct {
	Name, Colour string
	IsDashed     bool
	Dots         []Dot
}

// A Dot is one value. It is made with the values in X and Y, and then moved to its place.
type Dot struct{ X, Y float64 }

// The area inside the axes, in the units of the template's viewBox.
const left, right, top, bottom = 60, 700, 12, 252

// colours are Okabe and Ito's, which readers who are colour-blind can tell apart.
var colours = []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"}

func (p *Plot) add(name string, x, y float64) {
	at := slices.IndexFunc(p.Lines, func(l Line) bool { return l.Name == name })
	if at < 0 {
		at = len(p.Lines)
		p.Lines = append(p.Lines, Line{Name: name, Colour: colours[at%len(colours)], IsDashed: at >= len(colours)})
	}
	p.Lines[at].Dots = append(p.Lines[at].Dots, Dot{x, y})
}

// layOut moves the dots and the ticks of the x axis, whose values run from 0 to 1, to their places.
// It returns nil for a plot with no values.
func (p *Plot) layOut() *Plot {
	if len(p.Lines) == 0 {
		return nil
	}
	most := 0.0
	for _, l := range p.Lines {
		for _, d := range l.Dots {
			most = max(most, d.Y)
		}
	}
	step := roundStep(most)
	steps := max(math.Ceil(most/step), 1)
	placeX := func(x float64) float64 { return math.Round(left + x*(right-left)) }
	placeY := func(y float64) float64 { return math.Round(bottom - y/(steps*step)*(bottom-top)) }
	for i := 0.0; i <= steps; i++ {
		p.YTicks = append(p.YTicks, Tick{placeY(i * step), fmt.Sprintf("%.6g", i*step)})
	}
	for i := range p.XTicks {
		p.XTicks[i].At = placeX(p.XTicks[i].At)
	}
	for _, l := range p.Lines {
		for i, d := range l.Dots {
			l.Dots[i] = Dot{placeX(d.X), placeY(d.Y)}
		}
		slices.SortFunc(l.Dots, func(a, b Dot) int { return cmp.Compare(a.X, b.X) })
	}
	return p
}

// roundStep returns 1, 2 or 5 times a power of ten, of which about five reach a value.
func roundStep(most float64) float64 {
	if most <= 0 {
		return 1
	}
	power := math.Pow(10, math.Floor(math.Log10(most/5)))
	for _, factor := range []float64{1, 2, 5} {
		if 6*factor*power >= most {
			return factor * power
		}
	}
	return 10 * power
}

// bySize returns a plot with a place for each size of frame, and a function that gives that place.
func (r *Report) bySize(title string) (*Plot, func(*Measurement) float64) {
	var sizes []string
	for _, m := range r.Measurements {
		if !slices.Contains(sizes, m.Size) {
			sizes = append(sizes, m.Size)
		}
	}
	place := func(size string) float64 { return (float64(slices.Index(sizes, size)) + 0.5) / float64(len(sizes)) }
	p := &Plot{Title: title, XLabel: "frame size in bytes, on the internet's side"}
	for _, size := range sizes {
		p.XTicks = append(p.XTicks, Tick{place(size), size})
	}
	return p, func(m *Measurement) float64 { return place(m.Size) }
}

// RatePlot shows the rates at each size.
func (r *Report) RatePlot() *Plot {
	p, place := r.bySize("Million frames a second")
	for _, m := range r.Measurements {
		if m.Throughput != nil {
			p.add("no loss, "+m.Direction, place(m), m.Throughput.Rate/1e6)
		}
		p.add("peak, "+m.Direction, place(m), m.Peak.Rate/1e6)
	}
	return p.layOut()
}

// LatencyPlot shows the latencies at each size.
func (r *Report) LatencyPlot() *Plot {
	p, place := r.bySize("Microseconds")
	for _, m := range r.Measurements {
		if m.Latency != nil {
			p.add("typical, "+m.Direction, place(m), m.Latency.Typical)
			p.add("worst case, "+m.Direction, place(m), m.Latency.WorstCase)
		}
	}
	return p.layOut()
}

// LossPlot shows the loss at each load.
func (r *Report) LossPlot() *Plot {
	p := &Plot{Title: "Per cent of frames lost", XLabel: "load, as a share of the first trial's"}
	for tenths := range 11 {
		p.XTicks = append(p.XTicks, Tick{float64(tenths) / 10, fmt.Sprint(10*tenths, "%")})
	}
	for _, m := range r.Measurements {
		for _, point := range m.Loss {
			p.add(m.Size+", "+m.Direction, min(point.Offered/m.Peak.Ceiling, 1), 100*point.Loss)
		}
	}
	return p.layOut()
}

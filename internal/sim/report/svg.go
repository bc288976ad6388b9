package report

import (
	"fmt"
	"html/template"
	"math"
	"strings"

	"github.com/dustin/go-humanize"
)

// A chart is drawn small and scaled up, so that its text stays legible on a phone.
// The plot lies between the four edges, and the labels outside them.
const (
	chartWidth, chartHeight = 360.0, 240.0
	leftEdge, rightEdge     = 48.0, 338.0
	topEdge, bottomEdge     = 8.0, 204.0
	tickLength              = 4.0
	maxTicks                = 6

	ink       = "#1c2430"
	gridColor = "#e4e7eb"
)

type point struct{ x, y float64 }

type tick struct {
	value float64
	label string
}

// axis runs from low to high, which must differ.
type axis struct {
	title     string
	low, high float64
	ticks     []tick
}

// share is how far along the axis a value lies.
func (a axis) share(value float64) float64 { return (value - a.low) / (a.high - a.low) }

// fromZero returns an axis with ticks at steps of 1, 2 or 5 times a power of ten.
func fromZero(title string, high float64) axis {
	a := axis{title: title, high: max(high, 1)}
	power := math.Pow(10, math.Floor(math.Log10(a.high/maxTicks)))
	step := 10 * power
	for _, factor := range []float64{5, 2, 1} {
		if a.high/(factor*power) <= maxTicks {
			step = factor * power
		}
	}
	for n := 0.0; n*step <= a.high; n++ {
		value, prefix := n*step, ""
		if value >= 1e4 {
			value, prefix = humanize.ComputeSI(value)
		}
		a.ticks = append(a.ticks, tick{n * step, fmt.Sprintf("%.4g%s", value, prefix)})
	}
	return a
}

// glyphs are the marks of a series: a path around the origin, of radius 1, and its character for the legend.
var glyphs = []struct{ path, text string }{
	{"M-1 0a1 1 0 0 0 2 0a1 1 0 0 0-2 0", "●"},
	{"M-.9-.9h1.8v1.8h-1.8z", "■"},
	{"M0-1.2L1.1.8H-1.1z", "▲"},
}

// style is how one series looks in every chart.
type style struct {
	color  string
	glyph  int
	dashed bool
}

// shape says how the points of a series are drawn. Shapes can be combined.
type shape uint8

const (
	marks shape = 1 << iota
	line
	// bars are for points that lie 1 apart.
	bars
)

type series struct {
	// name is empty for a series that needs no legend.
	name string
	style
	shape  shape
	points []point
}

func (s series) legend() legendEntry {
	entry := legendEntry{Name: s.name, Color: s.color}
	switch {
	case s.shape&line == 0:
	case s.dashed:
		entry.Mark = "╍"
	default:
		entry.Mark = "━"
	}
	if s.shape&marks != 0 {
		entry.Mark += glyphs[s.glyph].text
	}
	return entry
}

// canvas writes the SVG elements of one chart.
type canvas struct {
	strings.Builder
	x, y axis
}

// drawSVG returns a chart for inlining in the page.
func drawSVG(x, y axis, all []series) template.HTML {
	c := &canvas{x: x, y: y}
	fmt.Fprintf(c, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %g %g" font-size="10" fill="%s">`, chartWidth, chartHeight, ink)
	c.axes()
	for _, s := range all {
		c.series(s)
	}
	c.WriteString("</svg>")
	return template.HTML(c.String()) // all text went through label
}

// place turns values into the drawing's coordinates.
func (c *canvas) place(p point) point {
	return point{leftEdge + c.x.share(p.x)*(rightEdge-leftEdge), bottomEdge - c.y.share(p.y)*(bottomEdge-topEdge)}
}

func (c *canvas) stroke(color, attributes string, through ...point) {
	fmt.Fprintf(c, `<polyline fill="none" stroke="%s" %s points="`, color, attributes)
	for _, p := range through {
		fmt.Fprintf(c, "%.1f,%.1f ", p.x, p.y)
	}
	c.WriteString(`"/>`)
}

func (c *canvas) label(at point, attributes, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" %s>%s</text>`, at.x, at.y, attributes, template.HTMLEscapeString(text))
}

func (c *canvas) axes() {
	const thin, centred = `stroke-width=".5"`, `text-anchor="middle"`
	for _, t := range c.y.ticks {
		y := c.place(point{y: t.value}).y
		c.stroke(gridColor, thin, point{leftEdge, y}, point{rightEdge, y})
		c.stroke(ink, thin, point{leftEdge - tickLength, y}, point{leftEdge, y})
		c.label(point{leftEdge - tickLength - 2, y + 3.5}, `text-anchor="end"`, t.label)
	}
	for _, t := range c.x.ticks {
		x := c.place(point{x: t.value}).x
		c.stroke(ink, thin, point{x, bottomEdge}, point{x, bottomEdge + tickLength})
		c.label(point{x, bottomEdge + tickLength + 11}, centred, t.label)
	}
	c.stroke(ink, thin, point{leftEdge, topEdge}, point{leftEdge, bottomEdge}, point{rightEdge, bottomEdge})
	c.label(point{(leftEdge + rightEdge) / 2, chartHeight - 5}, centred+` font-size="11"`, c.x.title)
	c.label(point{-(topEdge + bottomEdge) / 2, 11}, centred+` font-size="11" transform="rotate(-90)"`, c.y.title)
}

func (c *canvas) series(s series) {
	placed := make([]point, len(s.points))
	for i, p := range s.points {
		placed[i] = c.place(p)
	}
	radius := 4.0
	if s.shape&line != 0 {
		radius = 2.4
		pen := `stroke-width="1.4" stroke-linejoin="round"`
		if s.dashed {
			pen += ` stroke-dasharray="4 3"`
		}
		c.stroke(s.color, pen, placed...)
	}
	barWidth := 0.7 * (c.place(point{x: 1}).x - c.place(point{}).x)
	for _, p := range placed {
		if s.shape&marks != 0 {
			fmt.Fprintf(c, `<path fill="%s" transform="translate(%.1f %.1f) scale(%g)" d="%s"/>`, s.color, p.x, p.y, radius, glyphs[s.glyph].path)
		}
		if s.shape&bars != 0 {
			fmt.Fprintf(c, `<rect fill="%s" x="%.1f" y="%.1f" width="%.1f" height="%.1f"/>`, s.color, p.x-barWidth/2, p.y, barWidth, bottomEdge-p.y)
		}
	}
}

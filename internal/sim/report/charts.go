package report

import (
	"bytes"
	"cmp"
	"fmt"
	"html/template"
	"image/color"
	"math"
	"slices"

	"github.com/dustin/go-humanize"
	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"github.com/hybridfs/hybridfs/internal/sim"
)

// A chart is drawn small and scaled up, so that its text stays legible on a phone.
const (
	chartWidth  vg.Length = 360
	chartHeight vg.Length = 240
	textSize    vg.Length = 11
	maxTicks              = 6
)

var (
	// palette is Okabe and Ito's, which stays distinct under colour blindness.
	palette = []color.RGBA{
		{0x00, 0x72, 0xb2, 0xff}, {0xd5, 0x5e, 0x00, 0xff}, {0x00, 0x9e, 0x73, 0xff},
		{0xcc, 0x79, 0xa7, 0xff}, {0xe6, 0x9f, 0x00, 0xff}, {0x56, 0xb4, 0xe9, 0xff}, {0x55, 0x55, 0x55, 0xff},
	}
	glyphs = []struct {
		shape draw.GlyphDrawer
		text  string
	}{{draw.CircleGlyph{}, "●"}, {draw.BoxGlyph{}, "■"}, {draw.PyramidGlyph{}, "▲"}}
	ink       = color.RGBA{0x1c, 0x24, 0x30, 0xff}
	gridColor = color.RGBA{0xe4, 0xe7, 0xeb, 0xff}
)

// figure is a chart as the page shows it.
type figure struct {
	Title, Caption string
	SVG            template.HTML
	Legend         []legendEntry
}

type legendEntry struct{ Name, Mark, Color string }

// style is how one series looks in every chart.
type style struct {
	color  color.RGBA
	glyph  int
	dashed bool
}

// chart is a figure while it is drawn. It keeps the first error.
type chart struct {
	*plot.Plot
	figure
	err error
}

func newChart(title, caption, x, y string) *chart {
	c := &chart{Plot: plot.New(), figure: figure{Title: title, Caption: caption}}
	c.X.Label.Text, c.Y.Label.Text = x, y
	for _, axis := range []*plot.Axis{&c.X, &c.Y} {
		axis.Label.TextStyle.Font.Variant, axis.Label.TextStyle.Font.Size = "Sans", textSize
		axis.Tick.Label.Font.Variant, axis.Tick.Label.Font.Size = "Sans", textSize-1
		axis.Label.Padding, axis.Tick.Length = 4, 4
		axis.Tick.Marker = plot.TickerFunc(roundTicks)
	}
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = nil, gridColor
	c.Add(grid)
	return c
}

// roundTicks steps by 1, 2 or 5 times a power of ten.
func roundTicks(low, high float64) (ticks []plot.Tick) {
	power := math.Pow(10, math.Floor(math.Log10((high-low)/maxTicks)))
	step := 10 * power
	for _, factor := range []float64{5, 2, 1} {
		if (high-low)/(factor*power) <= maxTicks {
			step = factor * power
		}
	}
	for n := math.Ceil(low / step); n*step <= high; n++ {
		label := fmt.Sprintf("%.4g", n*step)
		if n*step >= 1e4 {
			value, prefix := humanize.ComputeSI(n * step)
			label = fmt.Sprintf("%.4g%s", value, prefix)
		}
		ticks = append(ticks, plot.Tick{Value: n * step, Label: label})
	}
	return ticks
}

// series draws points, a line through them, or both.
func (c *chart) series(name string, s style, points plotter.XYs, marked, joined bool) {
	line, marks, err := plotter.NewLinePoints(points)
	if err != nil {
		c.err = err
		return
	}
	line.Color, line.Width = s.color, 1.4
	marks.GlyphStyle = draw.GlyphStyle{Color: s.color, Radius: 4, Shape: glyphs[s.glyph].shape}
	mark := "━"
	if s.dashed {
		line.Dashes, mark = []vg.Length{4, 3}, "╍"
	}
	if joined {
		marks.Radius = 2.4
		c.Add(line)
	} else {
		mark = ""
	}
	if marked {
		mark += glyphs[s.glyph].text
		c.Add(marks)
	}
	c.figure.Legend = append(c.figure.Legend, legendEntry{name, mark, fmt.Sprintf("#%02x%02x%02x", s.color.R, s.color.G, s.color.B)})
}

// finish starts the vertical axis at zero, and renders the chart for inlining.
func (c *chart) finish() (figure, error) {
	if c.err != nil {
		return figure{}, c.err
	}
	c.Y.Min, c.Y.Max = 0, max(1, 1.05*c.Y.Max)
	canvas := vgsvg.New(chartWidth, chartHeight)
	c.Draw(draw.Crop(draw.New(canvas), 0, -2, 2, -4))
	var svg bytes.Buffer
	if _, err := canvas.WriteTo(&svg); err != nil {
		return figure{}, err
	}
	_, body, _ := bytes.Cut(svg.Bytes(), []byte("<svg"))
	// The drawing holds our labels and numbers, and nothing from a trace.
	c.SVG = template.HTML("<svg" + string(body))
	return c.figure, nil
}

// charts draws a page's figures around the result in focus.
type charts struct {
	*Page
	focus    *sim.Result
	policies []string
}

func (p charts) style(r *sim.Result) style {
	i := slices.Index(p.policies, r.Policy)
	return style{palette[i%len(palette)], i % len(glyphs), r.Offline}
}

func (p charts) atFocus() []*sim.Result {
	return where(p.Results, func(r *sim.Result) bool { return r.Size == p.focus.Size })
}

func (p charts) hitAxis() string { return "% of " + scoreName(p.Trace) + " that hit" }

func (p charts) hitsBySize() *chart {
	c := newChart("Hit ratio against cache size", "Dashed lines know the future; no mount can run them.", "cache size", p.hitAxis())
	for _, name := range p.policies {
		runs := where(p.Results, func(r *sim.Result) bool { return r.Policy == name })
		var points plotter.XYs
		for _, r := range runs {
			points = append(points, plotter.XY{X: math.Log2(float64(r.CacheBlocks)), Y: 100 * score(r)})
		}
		c.series(name, p.style(runs[0]), points, true, true)
	}
	c.X.Min, c.X.Max = math.Floor(c.X.Min), math.Max(math.Ceil(c.X.Max), math.Floor(c.X.Min)+1)
	c.X.Tick.Marker = plot.TickerFunc(func(low, high float64) (ticks []plot.Tick) {
		for x := low; x <= high; x += math.Ceil((high - low) / (maxTicks - 1)) {
			ticks = append(ticks, plot.Tick{Value: x, Label: blockBytes(uint64(1) << int(x))})
		}
		return ticks
	})
	return c
}

func (p charts) hitsByWear() *chart {
	c := newChart("Hits against wear", "At "+blockBytes(p.focus.CacheBlocks)+". Up and to the left is better. "+
		"The frontier is what knowing the future reaches under tighter and tighter limits on writing.",
		"blocks written to flash per 100 accesses", p.hitAxis())
	point := func(r *sim.Result) plotter.XY {
		return plotter.XY{X: 100 * float64(r.FlashWrites+r.CopyForwards) / float64(max(r.Accesses, 1)), Y: 100 * score(r)}
	}
	for _, r := range p.atFocus() {
		c.series(r.Policy, p.style(r), plotter.XYs{point(r)}, true, false)
	}
	if len(p.Frontier) > 0 {
		frontier := plotter.XYs{{}}
		for i := range p.Frontier {
			frontier = append(frontier, point(&p.Frontier[i]))
		}
		c.series("offline frontier", style{color: ink, dashed: true}, pareto(frontier, c.X.Max), false, true)
	}
	c.X.Min, c.X.Max = 0, max(1, 1.05*c.X.Max)
	return c
}

// pareto keeps the points that no other beats, and carries the best on to the right edge.
func pareto(points plotter.XYs, right float64) (front plotter.XYs) {
	slices.SortFunc(points, func(a, b plotter.XY) int { return cmp.Or(cmp.Compare(a.X, b.X), cmp.Compare(a.Y, b.Y)) })
	for _, p := range points {
		if len(front) == 0 || p.Y > front[len(front)-1].Y {
			front = append(front, p)
		}
	}
	last := front[len(front)-1]
	return append(front, plotter.XY{X: max(right, last.X), Y: last.Y})
}

func (p charts) eraseCounts() *chart {
	c := newChart("Erase counts", "At "+blockBytes(p.focus.CacheBlocks)+". Lower is less wear, and a flat line is even wear.",
		"% of containers, least worn first", "erasures")
	const steps = 100
	for _, r := range p.atFocus() {
		counts := slices.Sorted(slices.Values(r.EraseCounts))
		points := make(plotter.XYs, steps+1)
		for i := range points {
			points[i] = plotter.XY{X: float64(i), Y: float64(counts[i*(len(counts)-1)/steps])}
		}
		c.series(r.Policy, p.style(r), points, false, true)
	}
	return c
}

func (p charts) channelLoad() *chart {
	c := newChart("Channel load", fmt.Sprintf("%s at %s: page reads, page programs and erasures.", p.focus.Policy, blockBytes(p.focus.CacheBlocks)),
		"flash channel", "operations")
	load := make(plotter.Values, len(p.focus.Channels))
	for i, ch := range p.focus.Channels {
		load[i] = float64(ch.Operations)
	}
	bars, err := plotter.NewBarChart(load, chartWidth/2/vg.Length(len(load)+1))
	if c.err = err; err == nil {
		bars.Color, bars.LineStyle.Width = p.style(p.focus).color, 0
		c.Add(bars)
	}
	c.X.Tick.Marker = plot.TickerFunc(func(_, _ float64) (ticks []plot.Tick) {
		for i := 0; i < len(load); i += (len(load) + 15) / 16 {
			ticks = append(ticks, plot.Tick{Value: float64(i), Label: fmt.Sprint(i)})
		}
		return ticks
	})
	return c
}

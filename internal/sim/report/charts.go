package report

import (
	"cmp"
	"fmt"
	"html/template"
	"math"
	"slices"

	"github.com/hybridfs/hybridfs/internal/sim"
)

// palette is Okabe and Ito's, which stays distinct under colour blindness.
var palette = []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555"}

// headroom keeps the largest value off the end of its axis.
const headroom = 1.05

// figure is a chart as the page shows it.
type figure struct {
	Title, Caption string
	SVG            template.HTML
	Legend         []legendEntry
}

type legendEntry struct{ Name, Mark, Color string }

// newFigure starts the vertical axis at zero.
func newFigure(title, caption string, x axis, yTitle string, all []series) figure {
	f := figure{Title: title, Caption: caption}
	_, most := extent(all)
	f.SVG = drawSVG(x, fromZero(yTitle, headroom*most.y), all)
	for _, s := range all {
		if s.name != "" {
			f.Legend = append(f.Legend, s.legend())
		}
	}
	return f
}

// extent returns the corners of the box around all points, none of which is negative.
func extent(all []series) (least, most point) {
	least = point{math.Inf(1), math.Inf(1)}
	for _, s := range all {
		for _, p := range s.points {
			least, most = point{min(least.x, p.x), min(least.y, p.y)}, point{max(most.x, p.x), max(most.y, p.y)}
		}
	}
	return least, most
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

func (p charts) hitsBySize() figure {
	var all []series
	for _, name := range p.policies {
		runs := where(p.Results, func(r *sim.Result) bool { return r.Policy == name })
		var points []point
		for _, r := range runs {
			points = append(points, point{math.Log2(float64(r.CacheBlocks)), 100 * score(r)})
		}
		all = append(all, series{name, p.style(runs[0]), marks | line, points})
	}
	least, most := extent(all)
	x := axis{title: "cache size", low: math.Floor(least.x)}
	x.high = max(math.Ceil(most.x), x.low+1)
	for power := x.low; power <= x.high; power += math.Ceil((x.high - x.low) / (maxTicks - 1)) {
		x.ticks = append(x.ticks, tick{power, blockBytes(uint64(1) << int(power))})
	}
	return newFigure("Hit ratio against cache size", "Dashed lines know the future; no mount can run them.", x, p.hitAxis(), all)
}

func (p charts) hitsByWear() figure {
	pointOf := func(r *sim.Result) point {
		return point{100 * float64(r.FlashWrites+r.CopyForwards) / float64(max(r.Accesses, 1)), 100 * score(r)}
	}
	var all []series
	for _, r := range p.atFocus() {
		all = append(all, series{r.Policy, p.style(r), marks, []point{pointOf(r)}})
	}
	if len(p.Frontier) > 0 {
		frontier := []point{{}}
		for i := range p.Frontier {
			frontier = append(frontier, pointOf(&p.Frontier[i]))
		}
		_, most := extent(all)
		all = append(all, series{"offline frontier", style{color: ink, dashed: true}, line, pareto(frontier, most.x)})
	}
	_, most := extent(all)
	return newFigure("Hits against wear", "At "+blockBytes(p.focus.CacheBlocks)+". Up and to the left is better. "+
		"The frontier is what knowing the future reaches under tighter and tighter limits on writing.",
		fromZero("blocks written to flash per 100 accesses", headroom*most.x), p.hitAxis(), all)
}

// pareto keeps the points that no other beats, and carries the best on to the right edge.
func pareto(points []point, right float64) (front []point) {
	slices.SortFunc(points, func(a, b point) int { return cmp.Or(cmp.Compare(a.x, b.x), cmp.Compare(a.y, b.y)) })
	for _, p := range points {
		if len(front) == 0 || p.y > front[len(front)-1].y {
			front = append(front, p)
		}
	}
	last := front[len(front)-1]
	return append(front, point{max(right, last.x), last.y})
}

func (p charts) eraseCounts() figure {
	const steps = 100
	var all []series
	for _, r := range p.atFocus() {
		counts := slices.Sorted(slices.Values(r.EraseCounts))
		points := make([]point, steps+1)
		for i := range points {
			points[i] = point{float64(i), float64(counts[i*(len(counts)-1)/steps])}
		}
		all = append(all, series{r.Policy, p.style(r), line, points})
	}
	return newFigure("Erase counts", "At "+blockBytes(p.focus.CacheBlocks)+". Lower is less wear, and a flat line is even wear.",
		fromZero("% of containers, least worn first", steps), "erasures", all)
}

func (p charts) channelLoad() figure {
	const maxLabels = 16
	channels := p.focus.Channels
	load := series{style: p.style(p.focus), shape: bars}
	x := axis{title: "flash channel", low: -0.5, high: float64(len(channels)) - 0.5}
	for i, ch := range channels {
		load.points = append(load.points, point{float64(i), float64(ch.Operations)})
		if i%((len(channels)+maxLabels-1)/maxLabels) == 0 {
			x.ticks = append(x.ticks, tick{float64(i), fmt.Sprint(i)})
		}
	}
	return newFigure("Channel load", fmt.Sprintf("%s at %s: page reads, page programs and erasures.", p.focus.Policy, blockBytes(p.focus.CacheBlocks)),
		x, "operations", []series{load})
}

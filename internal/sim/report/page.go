package report

import (
	_ "embed"
	"html/template"
	"io"
	"slices"

	"github.com/hybridfs/hybridfs/internal/base/escape"
	"github.com/hybridfs/hybridfs/internal/sim"
)

// FrontierPolicies trade hits for wear, from the most hits down.
const FrontierPolicies = "c,c-n:n=2,c-n:n=3,c-n:n=5,c-n:n=10,c-n:n=30"

//go:embed page.html
var pageTemplate string

// Page is what the HTML report shows.
type Page struct {
	sim.Outcome
	// Frontier holds the results of FrontierPolicies at the size of Focus.
	Frontier []sim.Result
	// EnduranceBytes is how much the drive is rated to have written to it.
	EnduranceBytes uint64
	// MountFlags are the simulation's other settings, as a mount takes them.
	MountFlags []string
}

// Focus returns the result that the page dwells on: the recommended one, or else the one with the most hits.
func Focus(results []sim.Result) *sim.Result {
	if pick := recommend(results); pick != nil {
		return pick
	}
	return slices.MaxFunc(where(results, anyResult), byScore)
}

func anyResult(*sim.Result) bool { return true }

type view struct {
	Name, Trace string
	Cards       []card
	Command     string
	Figures     []figure
	Titles      []string
	Rows        []row
	Notes       []string
}

type row struct {
	Policy string
	Picked bool
	Cells  []string
}

// HTML writes one page that needs no other file and no network.
func HTML(w io.Writer, p *Page) error {
	v := view{Name: escape.Line(p.Trace.Name), Trace: describeTrace(p.Trace), Notes: slices.Concat(p.Notes, describeRuns(p.Results))}
	pick := recommend(p.Results)
	if pick != nil {
		v.Cards = []card{policyCard(p, pick), sizeCard(p, pick), lifeCard(p, pick)}
		v.Command = mountCommand(p, pick)
	}
	v.tabulate(p.Results, pick)

	c := charts{Page: p, focus: Focus(p.Results)}
	for _, r := range p.Results {
		if !slices.Contains(c.policies, r.Policy) {
			c.policies = append(c.policies, r.Policy)
		}
	}
	v.Figures = []figure{c.hitsBySize(), c.hitsByWear(), c.eraseCounts(), c.channelLoad()}
	page, err := template.New("page").Parse(pageTemplate)
	if err != nil {
		return err
	}
	return page.Execute(w, v)
}

func (v *view) tabulate(results []sim.Result, pick *sim.Result) {
	size := column{"cache", func(r *sim.Result) string { return blockBytes(r.CacheBlocks) }}
	columns := slices.Concat([]column{size}, wearColumns, loadColumns)
	for _, c := range columns {
		v.Titles = append(v.Titles, c.title)
	}
	for _, r := range where(results, anyResult) {
		entry := row{Policy: r.Policy, Picked: r == pick}
		for _, c := range columns {
			entry.Cells = append(entry.Cells, c.value(r))
		}
		v.Rows = append(v.Rows, entry)
	}
}

package report

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/hybridfs/hybridfs/internal/sim"
)

const (
	// flatGain is the gain in hit ratio that is not worth a larger cache.
	flatGain = 0.02
	// closeEnough is the share of the best hit ratio at which wear decides between policies.
	closeEnough = 0.98
	// shortTraceSeconds is the length below which a rate per day is a guess.
	shortTraceSeconds = 12 * 3600
)

// score is the hit ratio that advice and charts go by. Only a read hit spares
// the disk a read, but a trace may have no reads.
func score(r *sim.Result) float64 { return *cmp.Or(r.ReadHitRatio, r.HitRatio, new(0.0)) }

func scoreName(t sim.TraceInfo) string {
	if t.ReadAccesses == 0 {
		return "writes"
	}
	return "reads"
}

// where returns the results that pass the test, smallest cache first.
func where(results []sim.Result, test func(*sim.Result) bool) (found []*sim.Result) {
	for i := range results {
		if test(&results[i]) {
			found = append(found, &results[i])
		}
	}
	slices.SortStableFunc(found, func(a, b *sim.Result) int { return cmp.Compare(a.CacheBlocks, b.CacheBlocks) })
	return found
}

func byScore(a, b *sim.Result) int { return cmp.Compare(score(a), score(b)) }

func online(results []sim.Result) []*sim.Result {
	return where(results, func(r *sim.Result) bool { return !r.Offline && !r.Model })
}

// recommend picks the smallest size that comes within two points of the best
// online hit ratio at any size. Of the policies that come close to the best
// there, it picks the one that writes least. It returns nil if none is online.
func recommend(results []sim.Result) *sim.Result {
	all := online(results)
	if len(all) == 0 {
		return nil
	}
	best := score(slices.MaxFunc(all, byScore))
	knee := all[slices.IndexFunc(all, func(r *sim.Result) bool { return score(r) >= best-flatGain })]
	rivals := slices.DeleteFunc(all, func(r *sim.Result) bool { return r.Size != knee.Size })
	best = score(slices.MaxFunc(rivals, byScore))
	rivals = slices.DeleteFunc(rivals, func(r *sim.Result) bool { return score(r) < closeEnough*best })
	return slices.MinFunc(rivals, func(a, b *sim.Result) int { return cmp.Compare(a.FlashWriteBytes, b.FlashWriteBytes) })
}

// card is one piece of advice.
type card struct{ Label, Value, Reason string }

func policyCard(p *Page, pick *sim.Result) card {
	c := card{"Policy", pick.Policy, fmt.Sprintf("It serves %.1f%% of %s from the SSD.", 100*score(pick), scoreName(p.Trace))}
	if slices.ContainsFunc(online(p.Results), func(r *sim.Result) bool { return r != pick && r.Size == pick.Size }) {
		c.Reason += " Of the policies with about the most hits, it writes least."
	}
	if len(p.Frontier) > 0 && p.Trace.ReadAccesses > 0 {
		best := slices.MaxFunc(where(p.Frontier, anyResult), byScore)
		c.Reason += fmt.Sprintf(" Knowing the future would give %.1f%%.", 100*score(best))
	}
	return c
}

func sizeCard(p *Page, pick *sim.Result) card {
	all := online(p.Results)
	largest, best := all[len(all)-1], score(slices.MaxFunc(all, byScore))
	c := card{Label: "Cache size", Value: blockBytes(pick.CacheBlocks)}
	switch {
	case best < flatGain:
		c.Reason = fmt.Sprintf("No size tried, up to %s, serves even 2%% of %s. Such a cache is hardly worth having.",
			blockBytes(largest.CacheBlocks), scoreName(p.Trace))
	case uint64(pick.CacheBlocks) >= p.Trace.UniqueBlocks:
		c.Reason = "This holds every block that the trace touches, so more gains nothing."
	case all[0].Size == largest.Size:
		c.Reason = "Only this size was tried. Give several to --cache-size to see where gains flatten."
	case pick.Size == largest.Size:
		c.Reason = "Hits still rise at the largest size tried. Try larger ones to see where gains flatten."
	default:
		c.Reason = fmt.Sprintf("Gains flatten past this size: up to %s, the best hit ratio is %.1f%%.", blockBytes(largest.CacheBlocks), 100*best)
	}
	return c
}

func lifeCard(p *Page, pick *sim.Result) card {
	c := card{Label: "Drive life"}
	rating := humanize.Bytes(p.EnduranceBytes)
	switch {
	case pick.FlashWriteBytes == 0:
		c.Value, c.Reason = "no wear", "The cache wrote nothing to flash."
	case pick.FlashBytesPerDay == nil:
		c.Value = "unknown"
		c.Reason = fmt.Sprintf("The trace has no clock. It writes %s to flash, so a drive rated for %s written lasts %s runs of it.",
			humanize.Bytes(pick.FlashWriteBytes), rating, count(p.EnduranceBytes/pick.FlashWriteBytes))
	default:
		c.Value = lifetime(float64(p.EnduranceBytes) / *pick.FlashBytesPerDay)
		c.Reason = fmt.Sprintf("At %s of flash writes a day, on a drive rated for %s written.", humanize.Bytes(uint64(*pick.FlashBytesPerDay)), rating)
		if *p.Trace.Seconds < shortTraceSeconds {
			c.Reason += fmt.Sprintf(" That assumes the load of these %s goes on day and night.", span(*p.Trace.Seconds))
		}
	}
	return c
}

func lifetime(days float64) string {
	switch years := days / 365.25; {
	case years > 100:
		return "over 100 years"
	case years >= 10:
		return fmt.Sprintf("%.0f years", years)
	case years >= 1:
		return fmt.Sprintf("%.1f years", years)
	}
	return fmt.Sprintf("%.3g days", days)
}

func mountCommand(p *Page, pick *sim.Result) string {
	const mib = 1 << 20
	words := []string{
		"hybridfs mount --cache /ssd/hybridfs",
		fmt.Sprintf("--cache-size %dMiB", (pick.MountBytes+mib-1)/mib),
		"--policy " + pick.Policy, "--write-policy " + pick.WritePolicy,
	}
	return strings.Join(slices.Concat(words, p.MountFlags, []string{"BACKING MOUNTPOINT"}), " ")
}

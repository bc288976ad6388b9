package blockcache

import (
	"fmt"
	"maps"
	"slices"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// Flaw is something wrong with a cache.
type Flaw struct {
	Text string
	// File is set if dirty data of that file is lost.
	File NoteID
}

// Check reads every live block of a cache that was loaded but not started, and returns all that is wrong.
func (c *Cache) Check() ([]Flaw, error) {
	var flaws []Flaw
	if c.damage != nil {
		flaws = append(flaws, Flaw{Text: c.damage.Error()})
	}
	for _, text := range c.findings {
		flaws = append(flaws, Flaw{Text: text})
	}
	if err := c.crossCheck(); err != nil && c.damage == nil {
		flaws = append(flaws, Flaw{Text: err.Error()})
	}
	buffer := flashdev.Buffer(c.layout.Pages)
	clean, dirty := 0, map[fileID]int{}
	for i := range c.containers {
		k := &c.containers[i]
		if k.liveCount == 0 {
			continue
		}
		bad := c.readPages(k.id, 0, c.layout.Pages, buffer)
		if err := bad.fatal(); err != nil {
			return flaws, err
		}
		k.eachLive(func(key policy.Key, page int) {
			switch {
			case bad.errorAt(page) == nil && checksum(pageOf(buffer, page)) == k.sums[page]:
			case k.dirty.has(page):
				dirty[key.File]++
			default:
				clean++
			}
		})
	}
	if clean > 0 {
		flaws = append(flaws, Flaw{Text: fmt.Sprintf("%d clean blocks are unreadable or fail their checksum; they will be read from backing again", clean)})
	}
	for _, id := range slices.Sorted(maps.Keys(dirty)) {
		flaws = append(flaws, Flaw{fmt.Sprintf("%d blocks that were not yet written back are unreadable or fail their checksum", dirty[id]), id})
	}
	return flaws, nil
}

// Findings are the flaws that Load met and worked around.
func (c *Cache) Findings() []string { return c.findings }

// crossCheck compares the indexes, the containers and the totals with each other.
func (c *Cache) crossCheck() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var err error
	expect := func(what string, got, want int) {
		if got != want && err == nil {
			err = fmt.Errorf("%w: %s: %d, but %d by another count", ErrCorrupt, what, got, want)
		}
	}
	var live, dirty, kept, mapped int
	for i := range c.containers {
		k := &c.containers[i]
		expect("a container's live pages", k.live.count(), k.liveCount)
		expect("a container's dirty pages", k.dirty.count(), k.dirtyCount)
		live, dirty, kept = live+k.liveCount, dirty+k.dirtyCount, kept+k.kept.count()
		k.eachLive(func(key policy.Key, page int) {
			f := c.files[key.File]
			if f == nil {
				return
			}
			if s, ok := f.index.get(key.Block); ok && s == c.slotOf(k, page) &&
				k.dirty.has(page) == (f.work != nil && f.dirtyIn(key.Block, key.Block+1)) {
				mapped++
			}
		})
	}
	expect("live blocks", live, c.liveBlocks)
	expect("dirty blocks", dirty, c.dirtyBlocks)
	expect("blocks in the policy", kept, c.keptBlocks)
	expect("live pages that their file's index knows", mapped, live)
	indexed := 0
	for _, f := range c.files {
		blocks := 0
		for e := range f.index.between(0, endOfBlocks) {
			blocks += int(e.count)
		}
		expect("a file's blocks", blocks, f.blocks)
		indexed += blocks
	}
	expect("indexed blocks", indexed, live)
	return err
}

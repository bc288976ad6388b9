package blockcache

// This file lets a replay keep the pace of a recorded mount. A mount that is
// driven hard lags: it drops fills, and reclaims and writes back late.

// Follow leaves commits, reclaim and write-back to the recorded events of a mount with
// the same settings. What is admitted, evicted and copied is still the replay's choice.
func (r *Replay) Follow() { r.cache.following, r.rounds = true, map[*File]*job{} }

// freePages counts the pages that can be written once the open commit is durable.
func (c *Cache) freePages() int64 {
	pages := int64(c.free.Len()+len(c.emptied)) * int64(c.layout.Pages)
	for _, k := range c.streams {
		if k != nil {
			pages += int64(c.layout.Pages - k.end)
		}
	}
	return pages
}

func (r *Replay) chooseVictim() {
	c := r.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if r.victim == nil && c.following && (c.short() || c.overfull()) {
		r.victim = c.pickVictim(false, c.short())
	}
}

// reclaimTo empties victims until as many pages are free as the mount had.
func (r *Replay) reclaimTo(level int64) error {
	c := r.cache
	for range patience {
		if c.free.Len() <= c.reserves.commit || c.freePages() >= level && !c.overfull() {
			break
		}
		if r.chooseVictim(); r.victim == nil {
			break
		}
		victim := r.victim
		r.victim = nil
		if _, err := c.empty(victim, false); err != nil {
			return err
		}
	}
	// A victim that was not needed after all must not sit and grow cheaper.
	if r.victim != nil {
		c.costs.add(r.victim)
		r.victim = nil
	}
	return nil
}

// beginRound is the first half of writeBack. What is written from here on stays dirty.
func (r *Replay) beginRound(f *File, budget int) error {
	if err := r.endRound(f); err != nil || !r.cache.following {
		return err
	}
	j := &job{file: f, backing: f.backing()}
	if j.begin(wholeRound); j.handle != nil {
		j.take(budget)
	}
	r.rounds[f] = j
	return j.err
}

// endRound is the second half, if there was a first.
func (r *Replay) endRound(f *File) error {
	j := r.rounds[f]
	if j == nil {
		return nil
	}
	delete(r.rounds, f)
	if j.handle != nil {
		if j.err = j.finish(j.write(r.zeros, nil)); j.err == nil {
			j.settle(nil)
		}
	}
	return j.end()
}

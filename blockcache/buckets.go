package blockcache

import (
	"cmp"
	"slices"

	"github.com/hybridfs/hybridfs/policy"
)

// This file serves a policy that ties each container to a range of a file
// (policy.Spec.Buckets). It only starts fills and write-backs; every promise
// rests on the same log and rounds as under any other policy.

// bucketOf returns the range of blocks that shares a bucket with b.
func (c *Cache) bucketOf(b blockNo) (from, to blockNo) {
	size := blockNo(c.cfg.Policy.BucketBlocks(c.layout.Pages))
	return b - b%size, b - b%size + size
}

// admittedRanges calls visit for each bucket's range that holds the first or
// last block of a miss. The ranges between them were read whole.
func (f *File) admittedRanges(miss extent, visit func(from, to blockNo)) {
	c := f.cache
	var done blockNo
	for _, b := range []blockNo{miss.block, miss.end() - 1} {
		if _, admitted := f.index.get(b); admitted && b >= done {
			from, to := c.bucketOf(b)
			done = to
			visit(from, to)
		}
	}
}

// fillBuckets completes the read buckets that the misses among pieces have started.
func (f *File) fillBuckets(pieces []piece) {
	c := f.cache
	if !c.cfg.Policy.FillsBuckets() {
		return
	}
	var ranges []extent
	c.mu.Lock()
	for _, pc := range pieces {
		if pc.container == nil {
			f.admittedRanges(extent{block: pc.block, count: uint32(pc.count)}, func(from, to blockNo) {
				ranges = append(ranges, extent{block: from, count: uint32(to - from)})
			})
		}
	}
	c.mu.Unlock()
	buffer := getBuffer()
	defer putBuffer(buffer)
	for _, r := range slices.Compact(ranges) {
		for b := r.block; b < r.end(); b += chunkBlocks {
			// The reader has its bytes. Whoever wants these will get the error.
			_, _ = f.readBlocks(b, pagesOf(buffer, 0, int(min(r.end()-b, chunkBlocks))), forFilling)
		}
	}
}

// fillBuckets is File.fillBuckets without bytes. Cache.mu is held.
func (r *Replay) fillBuckets(f *File, id policy.FileID, miss extent) (err error) {
	if !r.cache.cfg.Policy.FillsBuckets() {
		return nil
	}
	f.admittedRanges(miss, func(from, to blockNo) {
		if size := f.knownBlocks(); size > 0 {
			to = min(to, blockNo(size))
		}
		err = cmp.Or(err, r.read(f, Event{Op: OpWarm, File: id}, from, to))
	})
	return err
}

// noteSealed has a bucket written back, since a sealed one with dirty blocks has been evicted.
func (c *Cache) noteSealed(k *container) {
	if k.stream != 0 && k.dirtyCount > 0 && c.cfg.Policy.Buckets() {
		c.evictedBuckets = append(c.evictedBuckets, k)
		c.wakeWriteback.ring()
	}
}

// writeBackBuckets cleans the evicted buckets in one round, so that reclaim has
// nothing to copy. If reclaim gets there first, it copies the dirty blocks as ever.
func (c *Cache) writeBackBuckets() error {
	c.mu.Lock()
	var files []*File
	for _, k := range c.evictedBuckets {
		k.eachLive(func(key policy.Key, page int) {
			if !k.dirty.has(page) {
				return
			}
			f := c.fileByID(key.File)
			w := f.work
			if !slices.Contains(files, f) {
				if len(files) == c.cfg.RoundFiles || w.queue == nil || w.retryAt.After(c.cfg.Now()) || !w.flushing.TryLock() {
					return
				}
				f.users++
				files = append(files, f)
			}
			w.evicted = append(w.evicted, key.Block)
		})
	}
	c.evictedBuckets = nil
	c.mu.Unlock()
	if len(files) == 0 {
		return nil
	}
	return c.runRound(files, wholeRound)
}

// takeEvicted is job.take for the blocks of evicted buckets. Cache.mu is held.
func (j *job) takeEvicted() (blocks int) {
	c, w := j.file.cache, j.file.work
	slices.Sort(j.evicted)
	for _, b := range slices.Compact(j.evicted) {
		s, dirty := w.dirty.get(b)
		if !dirty {
			continue
		}
		k, page := c.locate(s)
		k.flushing.set(page)
		blocks++
		if last := len(j.ranges) - 1; last >= 0 && j.ranges[last].end() == b {
			j.ranges[last].count++
		} else {
			j.ranges = append(j.ranges, extent{block: b, count: 1})
		}
	}
	return blocks
}

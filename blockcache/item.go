package blockcache

// item is the log's bookkeeping for one container, file or note. Cache.mu guards it.
type item struct {
	// home holds the newest logged version, which has bytes bytes and is part of commit.
	home   *container
	commit commitNo
	// died is the first commit in which a gone item is a tombstone.
	died   commitNo
	bytes  int32
	queued bool
	gone   bool
}

func (i *item) entry() *item { return i }

// logged is whatever embeds an item.
type logged interface {
	entry() *item
	// encode appends the record of the present state to an empty buffer.
	encode(p []byte) []byte
}

// itemBytes estimates a record whose size is not known yet.
const itemBytes = 96

// queue has the next commit log x as it then stands.
func (c *Cache) queue(x logged) {
	if i := x.entry(); !i.queued && c.failure == nil {
		c.enlist(x, i)
	}
}

func (c *Cache) enlist(x logged, i *item) {
	i.queued = true
	// While an attestation is pending, the log's goroutine is on a timer anyway.
	if len(c.queued) == 0 && !c.attestPending {
		c.wakeLog.ring()
	}
	c.queued = append(c.queued, x)
	if _, reserved := x.(*container); !reserved {
		c.queuedBytes += max(int(i.bytes), itemBytes)
	}
}

// bury turns x into a tombstone, which hides its older versions.
func (c *Cache) bury(x logged) {
	i := x.entry()
	if i.gone {
		return
	}
	i.gone, i.died = true, c.open
	if c.failure != nil {
		c.forget(x)
	} else if i.home != nil {
		c.tombstones = append(c.tombstones, x)
		c.queue(x)
	}
}

// needsLogging is false for a tombstone that has nothing left to hide.
func (c *Cache) needsLogging(i *item) bool { return !i.gone || i.home != nil && i.died > c.horizon }

// house records that x's newest version is in k, or with a nil k that it has none.
func (c *Cache) house(x logged, k *container, bytes int, commit commitNo) {
	i := x.entry()
	old := i.home
	if old != nil {
		old.residentBytes -= int(i.bytes)
		c.costs.update(old)
	}
	i.home, i.bytes, i.commit = k, int32(bytes), commit
	if k != nil {
		k.residentBytes += bytes
		c.costs.update(k)
		if k != old {
			k.residents = append(k.residents, x)
		}
	}
}

// evacuate queues the items whose newest version is in k and older than before.
func (c *Cache) evacuate(k *container, before commitNo) {
	for _, x := range k.residents {
		if i := x.entry(); i.home == k && i.commit < before {
			c.queue(x)
		}
	}
}

// crowded reports that the queued items should be committed before more are
// added, so that a commit always finds room.
func (c *Cache) crowded() bool { return c.queuedBytes > c.layout.Pages*blockSize/8 }

// sweep is a pass that logs all items anew, so that the horizon can move up to its start.
type sweep struct {
	start commitNo
	next  int
}

// sweepDue weighs a sweep's cost, which is every live item, against the tombstones that it frees.
func (c *Cache) sweepDue() bool {
	return c.sweep != nil || len(c.tombstones) > len(c.files)+len(c.notes)/2+len(c.containers)+c.layout.Capacity/16
}

// advanceSweep does a commit's worth of a sweep.
func (c *Cache) advanceSweep() {
	if c.sweep == nil {
		c.sweep = &sweep{start: c.open}
	}
	s := c.sweep
	for ; s.next < len(c.containers); s.next++ {
		k := &c.containers[s.next]
		for _, x := range k.residents {
			if i := x.entry(); i.home == k && i.commit < s.start && !i.gone {
				if c.crowded() {
					return
				}
				c.queue(x)
			}
		}
	}
	c.horizon, c.sweep = s.start, nil
	var left []logged
	for _, x := range c.tombstones {
		switch i := x.entry(); {
		case !i.gone || i.home == nil:
		case i.died > c.horizon:
			left = append(left, x)
		default:
			c.forget(x)
		}
	}
	c.tombstones = left
}

// forget drops a tombstone from memory.
func (c *Cache) forget(x logged) {
	c.house(x, nil, 0, 0)
	if n, ok := x.(*notePart); ok && c.notes[n.key] == n {
		delete(c.notes, n.key)
	}
}

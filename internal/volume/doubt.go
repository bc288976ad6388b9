package volume

import (
	"slices"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// This file logs, ahead of a change to backing, which facts of the tree it puts in doubt.

// maxDoubtsInDir is how many of a directory's files are doubted one by one. Each costs a commit, and one more covers them all.
const maxDoubtsInDir = 4

// doubt is a tree.Doubt that the log has.
type doubt struct {
	id blockcache.ID
	// ticket is 0 once the doubt is known to reach flash before anything that it covers.
	ticket blockcache.Ticket
	// users counts the changes under way, and usedAt is when the last one ended.
	users  int
	usedAt tick
}

// wantedDoubts needs Volume.mu.
func (c *change) wantedDoubts(m *memory) (wanted []wantedDoubt) {
	v := c.volume
	if c.what >= ofContent && (c.subjects[0].known.guarded || c.subjects[0].unlinked) {
		return nil
	} else if !v.opts.Exclusive {
		return []wantedDoubt{{Doubt: doubtOfEverything}}
	}
	ofDir := c.makesDir || slices.ContainsFunc(c.subjects, (*inode).isDir)
	for _, l := range c.names {
		wanted = append(wanted, l.doubt(tree.OfName, !ofDir))
		wanted = l.dir.appendDoubts(wanted, tree.OfTimes)
	}
	scope := c.scope()
	for _, in := range c.subjects {
		if wanted = in.appendDoubts(wanted, scope); c.links {
			wanted = append(wanted, wantedDoubt{Doubt: tree.DoubtLinked(in.lastSeen.ID, scope)})
		}
	}
	for _, in := range c.inodes {
		// A crash may bring back an entry that we have lost, and with it all that lies under its ID.
		var top *inode
		for at := in; len(at.links) > 0 && (!at.isDir() || m.MayHaveAnotherID(at.id)); at = at.links[0].dir {
			top = at
		}
		if top != nil && top.isDir() {
			wanted = append(wanted, top.links[0].doubt(tree.OfName, false))
		}
	}
	return wanted
}

var doubtOfEverything = tree.Doubt{Scope: tree.OfEverything}

// wantedDoubt is a doubt, and for a name that is no directory's the one that covers all such names beside it.
type wantedDoubt struct {
	tree.Doubt
	wider tree.Doubt
}

// mayWiden is false for a file's content: with no more than that in doubt, a mount can serve it without backing.
func (w wantedDoubt) mayWiden() bool {
	return w.wider.Scope == tree.OfFiles && w.Scope > tree.OfContent
}

func (l link) doubt(scope tree.Scope, ofFile bool) wantedDoubt {
	w := wantedDoubt{Doubt: l.key().Doubt(scope)}
	if ofFile && l.dir.id != 0 {
		w.wider = l.key().Doubt(tree.OfFiles)
	}
	return w
}

// appendDoubts adds those that cover the inode's entry. It needs Volume.mu.
func (in *inode) appendDoubts(wanted []wantedDoubt, scope tree.Scope) []wantedDoubt {
	if in == in.volume.root {
		return append(wanted, wantedDoubt{Doubt: tree.Key{}.Doubt(scope)})
	}
	if isLinked(&in.lastSeen) {
		wanted = append(wanted, wantedDoubt{Doubt: tree.DoubtLinked(in.lastSeen.ID, scope)})
	}
	// A file that loses one of two names has its entry under the other from then on.
	for _, l := range in.links[:min(len(in.links), 2)] {
		wanted = append(wanted, l.doubt(scope, !in.isDir()))
	}
	return wanted
}

// covering returns a doubt in the log that covers the wanted one, or nil. It needs mu.
func (c *changes) covering(w wantedDoubt) *doubt {
	for d := w.Doubt; ; d.Scope++ {
		if found := c.doubts[d]; found != nil {
			return found
		} else if d.Scope >= tree.OfName {
			break
		}
	}
	if w.wider.Scope == tree.OfFiles {
		return c.doubts[w.wider]
	}
	return nil
}

// addDoubt returns a new doubt and its record. It needs changes.mu.
func (v *Volume) addDoubt(d tree.Doubt) (*doubt, blockcache.Record) {
	added := &doubt{id: v.cache.NewID()}
	v.changes.doubts[d] = added
	if d.Scope > tree.OfContent {
		v.changes.inDir[d.Dir()]++
	}
	return added, blockcache.Record{ID: added.id, Value: d.Append([]byte{byte(kindDoubt)})}
}

// logDoubts returns once a crash is sure to find the doubts, or nothing that they cover.
func (c *change) logDoubts(m *memory, wanted []wantedDoubt) error {
	v, all := c.volume, &c.volume.changes
	var records []blockcache.Record
	added := map[*doubt]tree.ID{}
	v.logSummary(m, nil) // a doubt of a linked file covers only the entries of the latest numbering
	all.mu.Lock()
	for _, w := range wanted {
		d := all.covering(w)
		if d == nil {
			if w.mayWiden() && all.inDir[w.Dir()] >= maxDoubtsInDir {
				w.Doubt = w.wider
			}
			var record blockcache.Record
			d, record = v.addDoubt(w.Doubt)
			added[d], records = w.Dir(), append(records, record)
		}
		d.users++
		c.doubts = append(c.doubts, d)
	}
	ticket := v.putRecords(records)
	for d, dir := range added {
		if dir == 0 || !m.Unwritten(dir) {
			d.ticket = ticket
		}
	}
	ticket = 0
	for _, d := range c.doubts {
		ticket = max(ticket, d.ticket)
	}
	all.mu.Unlock()
	if ticket == 0 {
		return nil
	}
	if err := v.cache.Await(ticket); err != nil {
		return err
	}
	if v.opts.Exclusive && v.cache.Status().Failed {
		return v.revokeTree()
	}
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, d := range c.doubts {
		d.ticket = 0
	}
	return nil
}

package writeback

import (
	"math"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/hdd"
)

const allBlocks = math.MaxInt

// order says how much one round does.
type order struct {
	// budget is the most dirty blocks that it takes.
	budget int
	// only, unless nil, has for each file all the blocks that it is to take.
	only map[*File][]block.No
	// dataOnly is for a single file, whose times then stay owed.
	dataOnly bool
	// awaited is set if a program waits for it, and needed if even a deleted file cannot do without it.
	awaited, needed bool
	// pace, unless nil, is called after each write.
	pace func(blocks int)
}

var (
	// wholeRound leaves nothing owed that was owed when it began.
	wholeRound = order{budget: allBlocks}
	// neededRound is a wholeRound that a change to the file builds on.
	neededRound = order{budget: allBlocks, awaited: true, needed: true}
)

// Round takes dirty blocks of some files to backing, with their sizes and times, and syncs them all at once.
//
// Writers go on meanwhile:
//  1. Taking a job marks its blocks as flushing. Reclaim moves that mark with the block.
//  2. An overwrite is a new page without the mark. The job writes whichever
//     version it finds, so backing gets at least what was there when it began.
//     The overwrite amends the evidence, and the job waits for that first.
//  3. After the sync, only pages that still have the mark turn clean.
type Round struct {
	m     *Manager
	order order
	jobs  []job
}

// writeBack runs a round, and returns each file's error. The caller holds every file's flushing lock.
func (m *Manager) writeBack(files []*File, o order) []error {
	r := m.take(files, o)
	buffer := block.GetChunk()
	defer block.PutChunk(buffer)
	r.announce(buffer)
	return r.finish(buffer)
}

func (f *File) writeBack(o order) error { return f.m.writeBack([]*File{f}, o)[0] }

func (f *File) lockAndWriteBack(o order) error {
	f.open.flushing.Lock()
	defer f.open.flushing.Unlock()
	return f.writeBack(o)
}

// BeginRound and Finish are a round in two halves, for a driver that has no other goroutine, runs
// the commits itself and keeps no evidence. What is written in between stays dirty.
func (f *File) BeginRound(budget int) (*Round, error) {
	r := f.m.take([]*File{f}, order{budget: budget})
	return r, r.jobs[0].err
}

// Finish ends what BeginRound began.
func (r *Round) Finish() error {
	buffer := block.GetChunk()
	defer block.PutChunk(buffer)
	return r.finish(buffer)[0]
}

// take opens the files, and fixes what the round covers.
func (m *Manager) take(files []*File, o order) *Round {
	r := &Round{m, o, make([]job, len(files))}
	for i, f := range files {
		r.jobs[i] = job{file: f}
		r.jobs[i].begin(o)
	}
	budget := o.budget
	for j := range r.started {
		budget -= j.take(budget, o.only[j.file])
	}
	return r
}

func (r *Round) started(yield func(*job) bool) {
	for i := range r.jobs {
		if j := &r.jobs[i]; j.handle != nil && !yield(j) {
			return
		}
	}
}

// announce returns once the log has all that recovery needs to judge the round.
func (r *Round) announce(buffer []byte) {
	var commit format.CommitNo
	for j := range r.started {
		commit = max(commit, j.announce(buffer))
	}
	if r.m.place.Commit(commit) != nil {
		r.m.failover.outdate(r.jobs)
	}
}

// finish writes, syncs, and marks clean.
func (r *Round) finish(buffer []byte) []error {
	var written jobList
	for j := range r.started {
		if j.err = j.setSizeAndTime(j.write(buffer, r.order.pace)); j.err == nil {
			written = append(written, j)
		}
	}
	disk := r.m.cfg.Disk
	if len(written) > 0 && r.order.dataOnly && !written[0].state.Is(format.Cut) {
		j := written[0]
		j.timesOwed = true
		j.settle(disk.SyncData(j.backing, j.handle))
	} else {
		for i, err := range written.sync(disk) {
			written[i].settle(err)
		}
	}
	errs := make([]error, len(r.jobs))
	for i := range r.jobs {
		errs[i] = r.jobs[i].end()
	}
	return errs
}

type jobList []*job

// sync returns each job's error.
func (jobs jobList) sync(disk Disk) []error {
	if len(jobs) == 0 {
		return nil
	}
	backings, handles := make([]Backing, len(jobs)), make([]hdd.Handle, len(jobs))
	for i, j := range jobs {
		backings[i], handles[i] = j.backing, j.handle
	}
	return disk.Sync(backings, handles)
}

package fs

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

const (
	roundInterval = 200 * time.Millisecond
	// overdueRounds keeps early answers to requests that have waited for most of a second.
	overdueRounds = 4
	// maxAbandoned bounds the handlers that run on for nobody, each of which may
	// hold a thread. Beyond it requests wait before they start, and cost nothing once let go.
	maxAbandoned = 256
)

// conduct says how a request behaves around those that were answered early.
type conduct uint8

const (
	// changes marks a request that alters its nodes. Once it is abandoned the
	// kernel no longer holds their locks, so the lobby keeps later requests behind it.
	changes conduct = 1 << iota
	// changesNames also keeps it in order with every other request so marked,
	// since the kernel locks more for those than the request names.
	changesNames
	// follows marks a request that must see the abandoned changes to its nodes.
	follows
	// binding marks a change that cannot be abandoned once it has started, because
	// the kernel would never learn of its effect. It does not start while backing is hung.
	binding
	// favoured marks a request that usually needs no backing. It starts beyond maxAbandoned.
	favoured
	// ownerless marks a request that carries others' data, and is never answered early.
	ownerless
)

func (c conduct) has(any conduct) bool { return c&any != 0 }

// request is what the lobby knows of a request.
type request struct {
	unique  uint64
	pid     uint32
	nodes   [2]uint64 // the second may be 0
	conduct conduct
	// fallback may be nil. It returns an answer that will do if the real one is overdue.
	fallback func() (answer, bool)
}

func requestOf(h *fuse.InHeader, c conduct) request {
	return request{unique: h.Unique, pid: h.Pid, nodes: [2]uint64{h.NodeId}, conduct: c}
}

// and adds a second node.
func (r request) and(node uint64) request {
	r.nodes[1] = node
	return r
}

// staysBehind reports whether r must wait for an abandoned request.
func (r *request) staysBehind(earlier *request) bool {
	if !earlier.conduct.has(changes) || !r.conduct.has(changes|follows) {
		return false
	}
	return earlier.conduct.has(changesNames) && r.conduct.has(changesNames) ||
		slices.ContainsFunc(r.nodes[:], func(id uint64) bool { return id != 0 && slices.Contains(earlier.nodes[:], id) })
}

// answer is a reply in the kernel's format, without its header.
type answer struct {
	status fuse.Status
	body   []byte
}

// seat is a request's place in the lobby, whose lock guards it.
type seat struct {
	request
	index             int
	round             uint64 // in which it came
	started, answered bool
}

// lobby lists the requests under way, and answers some before their handlers
// return. A request costs it two uncontended locks. An empty lobby runs no timer.
type lobby struct {
	// These are set before the first request.
	send  func(unique uint64, a answer)
	dying func(pid uint32) bool
	hung  func() bool
	// schedule has makeRound called once, an interval from now.
	schedule func()

	mu        sync.Mutex
	moved     sync.Cond // wakes those who wait for an abandoned handler, or for backing
	seats     []*seat
	spare     []*seat
	abandoned []*seat // started, and answered early
	round     uint64
	rounding  bool
}

func newLobby(hung func() bool) *lobby {
	l := &lobby{dying: dying, hung: hung}
	l.moved.L = &l.mu
	l.schedule = func() { time.AfterFunc(roundInterval, l.makeRound) }
	return l
}

// serve runs a handler, unless the request is answered before it may start. If
// the handler succeeds for a kernel that has had another answer, amend runs after it.
func (l *lobby) serve(r request, handle func() fuse.Status, amend func()) fuse.Status {
	s, started := l.enter(r)
	st := fuse.EINTR
	if started {
		st = handle()
	}
	if answered := l.leave(s); !answered {
		return st
	}
	defer l.dismiss(s)
	// Only now: a notification waits for locks that a request behind this one may hold.
	if st.Ok() && amend != nil {
		amend()
	}
	return fuse.EINTR // the kernel refuses a second answer
}

func (l *lobby) enter(r request) (s *seat, started bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if last := len(l.spare) - 1; last >= 0 {
		s, l.spare = l.spare[last], l.spare[:last]
	} else {
		s = new(seat)
	}
	*s = seat{request: r, index: len(l.seats), round: l.round}
	l.seats = append(l.seats, s)
	if !l.rounding {
		l.rounding = true
		l.schedule()
	}
	for !s.answered && l.holdsBack(&s.request) {
		l.moved.Wait()
	}
	s.started = !s.answered
	return s, s.started
}

func (l *lobby) holdsBack(r *request) bool {
	limit := maxAbandoned
	if r.conduct.has(favoured) {
		limit *= 4
	}
	return len(l.abandoned) >= limit && !r.conduct.has(ownerless) ||
		r.conduct.has(binding) && l.hung() ||
		slices.ContainsFunc(l.abandoned, func(earlier *seat) bool { return r.staysBehind(&earlier.request) })
}

// leave ends a request. One that was answered early holds nobody back from
// now on, but keeps its nodes until it is dismissed.
func (l *lobby) leave(s *seat) (answered bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	last := l.seats[len(l.seats)-1]
	l.seats[s.index], last.index = last, s.index
	l.seats = l.seats[:len(l.seats)-1]
	if s.answered {
		s.conduct = 0
		l.moved.Broadcast()
		return true
	}
	*s = seat{}
	l.spare = append(l.spare, s)
	return false
}

func (l *lobby) dismiss(s *seat) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.abandoned = slices.DeleteFunc(l.abandoned, func(other *seat) bool { return other == s })
	l.moved.Broadcast()
}

// outlast returns once no abandoned handler uses the node.
func (l *lobby) outlast(node uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for slices.ContainsFunc(l.abandoned, func(s *seat) bool { return slices.Contains(s.nodes[:], node) }) {
		l.moved.Wait()
	}
}

func (l *lobby) callers() (pids []uint32) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range slices.SortedFunc(slices.Values(l.seats), func(a, b *seat) int { return cmp.Compare(a.unique, b.unique) }) {
		if s.pid != 0 {
			pids = append(pids, s.pid)
		}
	}
	return pids
}

func (s *seat) answerable() bool {
	return !s.answered && !s.conduct.has(ownerless) && (!s.started || !s.conduct.has(binding))
}

// makeRound looks at every overdue caller. Interrupts are no guide: the kernel
// sends one for the first signal only, and none for a direct read or an exiting process.
func (l *lobby) makeRound() {
	for s, r := range l.overdue() {
		if r.fallback != nil {
			if a, ok := r.fallback(); ok {
				l.answerEarly(s, r.unique, a)
				continue
			}
		}
		if l.dying(r.pid) {
			l.answerEarly(s, r.unique, answer{status: fuse.EINTR})
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.moved.Broadcast() // backing may be back
	if l.rounding = len(l.seats) > 0; l.rounding {
		l.schedule()
	}
}

func (l *lobby) overdue() map[*seat]request {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.round++
	due := map[*seat]request{}
	for _, s := range l.seats {
		if l.round-s.round > overdueRounds && s.answerable() {
			due[s] = s.request
		}
	}
	return due
}

// answerEarly races with the handler's return, and the lock decides:
//  1. If the request has left, its seat is empty or another's, and its own answer stands.
//  2. Otherwise leave reports it as answered, and its own answer is dropped.
//
// The early answer goes out under the lock, so that the handler's cannot overtake it.
func (l *lobby) answerEarly(s *seat, unique uint64, a answer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if s.unique != unique || !s.answerable() {
		return
	}
	if s.answered = true; s.started {
		l.abandoned = append(l.abandoned, s)
	}
	l.send(unique, a)
}

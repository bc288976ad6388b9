package trace

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/policy"
)

// nativeFormat is a mount's own trace, which is text:
//
//	#hybridfs-trace 1
//	#policy lru                  the mount's settings, one a line
//	1500 write 7 0 8192 8192     ns, operation, file, offset, length, file size
//	2100 dropped 12              so many events are missing here
//	9000 end                     the recording was closed
const nativeFormat Format = "hybridfs"

const (
	nativeColumns = "ns op file offset length size"
	signature     = "#hybridfs-trace"
	nativeVersion = "1"
)

var opNames = [...]string{
	blockcache.OpRead:      "read",
	blockcache.OpWrite:     "write",
	blockcache.OpBarrier:   "barrier",
	blockcache.OpTruncate:  "truncate",
	blockcache.OpDiscard:   "discard",
	blockcache.OpDelete:    "delete",
	blockcache.OpWarm:      "warm",
	blockcache.OpCommit:    "commit",
	blockcache.OpWriteBack: "writeback",
	blockcache.OpNoRoom:    "noroom",
	blockcache.OpReclaim:   "reclaim",
	blockcache.OpVictim:    "victim",
	blockcache.OpFlushing:  "flushing",
}

func appendEvent(out []byte, r Request) []byte {
	out = strconv.AppendInt(out, int64(r.Time), 10)
	out = append(append(out, ' '), opNames[r.Op]...)
	out = strconv.AppendUint(append(out, ' '), uint64(r.File), 10)
	for _, n := range [...]int64{r.Offset, r.Length, r.Size} {
		out = strconv.AppendInt(append(out, ' '), n, 10)
	}
	return append(out, '\n')
}

func isSignature(l line) bool { return words(l.text)[0] == signature }

func hasSignature(headings []line) bool { return slices.ContainsFunc(headings, isSignature) }

type nativeParser struct {
	mount   *Mount // nil if the header has no settings
	dropped uint64
	ended   bool
}

func newNativeParser(headings []line) (*nativeParser, error) {
	p := &nativeParser{}
	at := slices.IndexFunc(headings, isSignature)
	if at < 0 {
		return p, errors.New("the trace does not start with " + signature + ", so no mount recorded it; leave out --format")
	}
	if version := strings.Join(words(headings[at].text)[1:], " "); version != nativeVersion {
		return p, fmt.Errorf("line %d: trace version %q is unknown; this hybridfs reads version %s", headings[at].number, version, nativeVersion)
	}
	var err error
	p.mount, err = parseMount(headings[at+1:])
	return p, err
}

func (p *nativeParser) parse(f *fields) (e entry, ok bool) {
	if !f.count(2, 6) {
		return e, false
	}
	e.at = timestamp(f.whole(0, "the time"))
	switch {
	case f.is(1, "end"):
		p.ended = f.count(2, 2)
		return e, false
	case f.is(1, "dropped"):
		if f.count(3, 3) {
			p.dropped += f.whole(2, "the count")
		}
		return e, false
	case !f.count(6, 6):
		return e, false
	}
	op := slices.IndexFunc(opNames[:], func(name string) bool { return name != "" && f.is(1, name) })
	if op < 0 {
		f.reject(1, "the operation", "one of "+strings.TrimSpace(strings.Join(opNames[:], " ")))
		return e, false
	}
	e.Op = blockcache.Op(op)
	e.File = policy.FileID(f.whole(2, "the file"))
	e.Offset = f.offset(3, "the offset", 1)
	if e.Op == blockcache.OpRead || e.Op == blockcache.OpWrite || e.Op == blockcache.OpWarm {
		e.Length = f.length(4, "the length", 1)
	} else {
		e.Length = min(f.offset(4, "the length", 1), math.MaxInt64-e.Offset)
	}
	e.Size = f.offset(5, "the file size", 1)
	return e, true
}

func (p *nativeParser) notes() []string {
	var notes []string
	if p.dropped > 0 {
		notes = append(notes, fmt.Sprintf("The recorder fell behind and dropped %d events, which the replay lacks.", p.dropped))
	}
	if !p.ended {
		notes = append(notes, "The recording has no end mark: the mount was still running or was killed, or the file is cut short.")
	}
	if p.mount != nil && p.mount.CachedBytes > 0 {
		notes = append(notes, "The mount started with data in its cache, and a replay starts empty.")
	}
	return notes
}

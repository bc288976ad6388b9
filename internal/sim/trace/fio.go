package trace

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
)

// fioFormat is what fio's write_iolog writes. Version 2 lacks the times, and may wait instead.
//
//	fio version 3 iolog
//	20 /data/f open              µs, file, and add, open or close
//	95 /data/f read 8192 4096    µs, file, action, offset, length
const fioFormat Format = "fio"

const fioColumns = "[µs] file action [offset length]"

func isFioSignature(f *fields) bool {
	return len(f.values) == 4 && f.is(0, "fio") && f.is(1, "version") && f.is(3, "iolog")
}

type fioParser struct {
	version uint64
	// fio appends to a log, and each run counts time from 0 again.
	runStart, now timestamp
	runs          int
	files         numbering
	name          []byte
}

func (p *fioParser) parse(f *fields) (e entry, ok bool) {
	if isFioSignature(f) {
		if p.version = f.whole(2, "the version"); p.version != 2 && p.version != 3 {
			f.reject(2, "the version", "2 or 3")
		}
		p.runStart = p.now
		p.runs++
		return e, false
	}
	name := 0
	switch p.version {
	case 0:
		f.fail(errors.New(`no "fio version 2 iolog" or "fio version 3 iolog" comes before it`))
		return e, false
	case 3:
		p.now = p.runStart + timestamp(f.whole(0, "the time"))*timestamp(time.Microsecond)
		name = 1
	}
	// A name may hold blanks, so the other columns count from the end.
	last := len(f.values) - 1
	if last > name && (f.is(last, "add") || f.is(last, "open") || f.is(last, "close")) || !f.count(name+4, math.MaxInt) {
		return e, false
	}
	if e, ok = p.parseAction(f, last-2); !ok {
		return e, false
	}
	p.name = p.name[:0]
	for _, part := range f.values[name : last-2] {
		p.name = append(append(p.name, part...), ' ')
	}
	e.File, e.at = p.files.of(p.name)+1, p.now
	return e, true
}

func (p *fioParser) parseAction(f *fields, action int) (e entry, ok bool) {
	offset, length := action+1, action+2
	switch {
	case f.is(action, "read"):
		e.Op = blockcache.OpRead
	case f.is(action, "write"):
		e.Op = blockcache.OpWrite
	case f.is(action, "trim"):
		e.Op, e.Offset = blockcache.OpDiscard, f.offset(offset, "the offset", 1)
		e.Length = min(f.offset(length, "the length", 1), math.MaxInt64-e.Offset)
		return e, e.Length > 0
	case f.is(action, "sync"), f.is(action, "datasync"):
		e.Op = blockcache.OpBarrier
		return e, true
	case f.is(action, "sync_file_range"): // makes nothing durable
		return e, false
	case f.is(action, "wait"):
		p.now += timestamp(f.whole(offset, "the delay")) * timestamp(time.Microsecond)
		return e, false
	default:
		f.reject(action, "the action", "read, write, trim, sync, datasync or wait")
	}
	e.Offset, e.Length = f.offset(offset, "the offset", 1), f.length(length, "the length", 1)
	return e, true
}

func (p *fioParser) notes() []string {
	if p.runs < 2 {
		return nil
	}
	return []string{fmt.Sprintf("The log holds %d runs or jobs of fio, which are replayed one after another.", p.runs)}
}

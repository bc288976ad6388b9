package trace

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/policy"
)

const (
	spoolBufferBytes = 64 << 10
	spoolFields      = 6
	maxSpooledBytes  = spoolFields * binary.MaxVarintLen64
)

// Summary describes a whole trace.
type Summary struct {
	Format Format
	// Requests counts reads and writes, and Accesses the blocks that they touch.
	Requests, Accesses, ReadAccesses uint64
	UniqueBlocks                     uint64
	// WarmedBlocks counts the blocks that a mount was told to load. They are no accesses.
	WarmedBlocks uint64
	// Duration is 0 if the trace has no clock.
	Duration time.Duration
	// Mount is nil unless a mount recorded the trace.
	Mount *Mount
	Notes []string
}

// Spool is a trace that was parsed once and can be replayed many times, also
// concurrently. It lies in a nameless temporary file, at about 10 bytes a
// request, so that memory does not grow with the trace and a pipe can be the source.
type Spool struct {
	Summary
	file *os.File
	size int64
}

// NewSpool reads the whole trace.
func NewSpool(ctx context.Context, r *Reader) (*Spool, error) {
	file, err := os.CreateTemp("", "hybridfs-sim-")
	if err != nil {
		return nil, spoolError(err)
	}
	s := &Spool{file: file}
	if err = os.Remove(file.Name()); err == nil {
		err = s.fill(ctx, r)
	}
	if err != nil {
		_ = file.Close() // nothing in it is needed
		return nil, err
	}
	return s, nil
}

func spoolError(err error) error {
	return fmt.Errorf("keep the parsed trace (TMPDIR chooses where): %w", err)
}

func (s *Spool) fill(ctx context.Context, r *Reader) error {
	var (
		seen   blockSet
		before Request
		buf    = make([]byte, 0, spoolBufferBytes+maxSpooledBytes)
	)
	for {
		req, err := r.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		s.count(req, &seen)
		if buf, before = appendDelta(buf, before, req), req; len(buf) < spoolBufferBytes {
			continue
		}
		if err := s.write(ctx, buf); err != nil {
			return err
		}
		buf = buf[:0]
	}
	if s.Accesses == 0 {
		return fmt.Errorf("the %s trace holds no reads or writes", r.format)
	}
	s.Format, s.Duration, s.Mount, s.Notes = r.format, before.Time, r.mount, r.notes()
	return s.write(ctx, buf)
}

func (s *Spool) count(r Request, seen *blockSet) {
	first, end := r.Blocks()
	if r.Op == blockcache.OpWarm {
		s.WarmedBlocks += uint64(end - first)
	}
	if !r.IsAccess() {
		return
	}
	s.Requests++
	s.Accesses += uint64(end - first)
	if r.Op == blockcache.OpRead {
		s.ReadAccesses += uint64(end - first)
	}
	s.UniqueBlocks += seen.add(r.File, first, end)
}

func (s *Spool) write(ctx context.Context, data []byte) error {
	if _, err := s.file.Write(data); err != nil {
		return spoolError(err)
	}
	s.size += int64(len(data))
	return ctx.Err()
}

func appendDelta(out []byte, before, r Request) []byte {
	for _, n := range [spoolFields]int64{
		int64(r.Op), int64(r.Time - before.Time), int64(r.File - before.File), r.Offset - before.Offset, r.Length, r.Size - before.Size,
	} {
		out = binary.AppendVarint(out, n)
	}
	return out
}

// Each calls visit for every request in order, and stops at its first error.
func (s *Spool) Each(ctx context.Context, visit func(Request) error) error {
	in := bufio.NewReaderSize(io.NewSectionReader(s.file, 0, s.size), spoolBufferBytes)
	var r Request
	for left := s.size; left > 0; {
		data, err := in.Peek(int(min(left, spoolBufferBytes)))
		if err != nil {
			return spoolError(err)
		}
		// Unless this is the spool's end, the last request may be only partly here.
		whole := len(data)
		if int64(whole) < left {
			whole -= maxSpooledBytes
		}
		at := 0
		for at < whole {
			at += r.applyDelta(data[at:])
			if err := visit(r); err != nil {
				return err
			}
		}
		_, _ = in.Discard(at) // cannot fail for bytes that were peeked
		left -= int64(at)
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}

// applyDelta turns r into the request after it, and returns the bytes used.
func (r *Request) applyDelta(data []byte) (used int) {
	var d [spoolFields]int64
	for i := range d {
		var n int
		d[i], n = binary.Varint(data[used:])
		used += n
	}
	r.Op = blockcache.Op(d[0])
	r.Time += time.Duration(d[1])
	r.File += policy.FileID(d[2])
	r.Offset += d[3]
	r.Length = d[4]
	r.Size += d[5]
	return used
}

// Close frees the temporary file.
func (s *Spool) Close() error { return s.file.Close() }

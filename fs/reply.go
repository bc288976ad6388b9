package fs

import (
	"slices"
	"sync"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// This file holds the memory in which reads are answered.

// readReply is a read's answer. Done ends its use.
type readReply interface {
	fuse.ReadResult
	// keep says how much of the reply's buffer has been filled.
	keep(n int)
}

// newReply returns a reply and its buffer, which is the request's or one of that size.
func newReply(request []byte) (readReply, []byte) {
	if len(request) >= largeReadBytes && len(request) <= maxRequestBytes {
		if r := hugeReplies().get(); r != nil {
			return r, r.buffer[:len(request)]
		}
	}
	return plainReplies.Get().(*plainReply), request
}

// plainReply lies at the start of the request's buffer.
type plainReply struct{ n int }

var plainReplies = sync.Pool{New: func() any { return new(plainReply) }}

func (r *plainReply) keep(n int)                             { r.n = n }
func (r *plainReply) Bytes(buf []byte) ([]byte, fuse.Status) { return buf[:r.n], fuse.OK }
func (r *plainReply) Size() int                              { return r.n }
func (r *plainReply) Done()                                  { plainReplies.Put(r) }

const (
	largeReadBytes = 128 << 10
	hugePageBytes  = 2 << 20
	hugeReplyCount = 16
)

// hugeReply lies in a huge page, which the SSD fills in one segment. Small
// pages take a segment each, and a few large reads then fill the device's queue.
type hugeReply struct {
	buffer []byte
	filled [1][]byte
}

// hugePool hands out the last reply that came back, so that memory which is never needed is never touched.
type hugePool struct {
	mu   sync.Mutex
	free []*hugeReply
}

var hugeReplies = sync.OnceValue(func() *hugePool {
	pool := new(hugePool)
	const size = hugeReplyCount * maxRequestBytes
	memory, err := unix.Mmap(-1, 0, size+hugePageBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return pool
	}
	memory = memory[hugePageBytes-uintptr(unsafe.Pointer(&memory[0]))%hugePageBytes:][:size]
	_ = unix.Madvise(memory, unix.MADV_HUGEPAGE) // only speed depends on it
	for buffer := range slices.Chunk(memory, maxRequestBytes) {
		pool.put(&hugeReply{buffer: buffer})
	}
	return pool
})

// get returns nil if all are in use.
func (p *hugePool) get() *hugeReply {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.free) == 0 {
		return nil
	}
	r := p.free[len(p.free)-1]
	p.free = p.free[:len(p.free)-1]
	return r
}

func (p *hugePool) put(r *hugeReply) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.free = append(p.free, r)
}

func (r *hugeReply) keep(n int) { r.filled[0] = r.buffer[:n] }
func (r *hugeReply) Size() int  { return len(r.filled[0]) }
func (r *hugeReply) Done()      { hugeReplies().put(r) }

// Slices is what go-fuse sends, before it calls Done.
func (r *hugeReply) Slices() ([][]byte, fuse.Status) { return r.filled[:], fuse.OK }

// Bytes must copy, because go-fuse may call Done before it sends them.
func (r *hugeReply) Bytes(buf []byte) ([]byte, fuse.Status) {
	return buf[:copy(buf, r.filled[0])], fuse.OK
}

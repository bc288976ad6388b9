package ledger

import (
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// overwriter rewrites and punches whole blocks of a file of fixed size, as a database or a disk image does.
type overwriter struct {
	id     uint64
	latest version
	// allowed lists for each block its promised version and all since. The last is the current one.
	allowed [][]version
}

func newOverwriter(id uint64, blocks int) *overwriter {
	o := &overwriter{id: id, allowed: make([][]version, blocks)}
	for block := range o.allowed {
		o.allowed[block] = []version{0}
	}
	return o
}

func (o *overwriter) place(block int) uint64 { return o.id<<32 | uint64(block) }

func (o *overwriter) prepare(dir string) error {
	return put(dir+"/image", make([]byte, len(o.allowed)*blockSize))
}

func (o *overwriter) run(dir string, s *shift) error {
	return s.repeat(func() error {
		return use(dir+"/image", os.O_WRONLY, func(file *os.File) error {
			for range 1 + s.IntN(4) {
				if err := o.change(file, s); err != nil {
					return err
				}
			}
			if s.oneIn(3) {
				return nil
			}
			return s.promised(unix.Fdatasync(int(file.Fd())), func() {
				for block, versions := range o.allowed {
					o.allowed[block] = versions[len(versions)-1:]
				}
			})
		})
	})
}

func (o *overwriter) change(file *os.File, s *shift) error {
	first, count := s.IntN(len(o.allowed)), 1+s.IntN(8)
	if s.oneIn(12) {
		count = 1 + s.IntN(1024) // long enough to pass the log by
	}
	count = min(count, len(o.allowed)-first)

	var v version
	if !s.oneIn(10) {
		o.latest++
		v = o.latest
	}
	var data []byte
	for block := first; block < first+count; block++ {
		o.allowed[block] = append(o.allowed[block], v)
		data = append(data, content(o.place(block), v, blockSize)...)
	}
	off := int64(first) * blockSize
	if v == 0 {
		return unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, int64(len(data)))
	}
	_, err := file.WriteAt(data, off)
	return err
}

func (o *overwriter) verify(dir string) error {
	image, err := os.ReadFile(dir + "/image")
	if err != nil {
		return err
	}
	if len(image) != len(o.allowed)*blockSize {
		return fmt.Errorf("%d bytes, want %d", len(image), len(o.allowed)*blockSize)
	}
	for block, versions := range o.allowed {
		v, err := identify(o.place(block), image[block*blockSize:][:blockSize], oneBlock)
		if err != nil {
			return fmt.Errorf("block %d %w", block, err)
		}
		if !slices.Contains(versions, v) {
			return fmt.Errorf("block %d has version %d, want one of %v (0 is a hole)", block, v, versions)
		}
		if v != versions[len(versions)-1] {
			o.allowed[block] = append(versions, v)
		}
	}
	return nil
}

// appender grows a log by odd amounts, and now and then cuts it back.
type appender struct {
	stream []byte // what the log holds at each offset
	// The size after a crash lies between these.
	least, most int
}

func (a *appender) prepare(dir string) error {
	a.stream = content(0, 1, 1<<20)
	return put(dir+"/log", nil)
}

func (a *appender) run(dir string, s *shift) error {
	return use(dir+"/log", os.O_WRONLY|os.O_APPEND, func(file *os.File) error {
		// What lies past the promise may have holes.
		size := a.least
		if err := file.Truncate(int64(size)); err != nil {
			return err
		}
		return s.repeat(func() (err error) {
			if end := size + 1 + s.IntN(3*blockSize); end > len(a.stream) || s.oneIn(15) {
				size = s.IntN(size + 1)
				a.least = min(a.least, size)
				err = file.Truncate(int64(size))
			} else {
				a.most = max(a.most, end)
				_, err = file.Write(a.stream[size:end])
				size = end
			}
			if err != nil || s.oneIn(3) {
				return err
			}
			return s.promised(file.Sync(), func() { a.least, a.most = size, size })
		})
	})
}

func (a *appender) verify(dir string) error {
	got, err := os.ReadFile(dir + "/log")
	if err != nil {
		return err
	}
	return partOf(a.stream[:a.most], got, a.least)
}

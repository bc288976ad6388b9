package blockcache

import "io"

// Salvage copies every cached block to w, and returns the file's size and how
// many bytes of it the cache could not supply.
func (f *File) Salvage(w io.WriterAt) (size, missing int64, err error) {
	size, err = f.SalvageWithGaps(w, func(_, length int64) { missing += length })
	return size, missing, err
}

// SalvageWithGaps is Salvage that tells gap, in order, of each range that the cache cannot supply.
func (f *File) SalvageWithGaps(w io.WriterAt, gap func(off, length int64)) (size int64, err error) {
	c := f.cache
	buffer := getBuffer()
	defer putBuffer(buffer)
	c.mu.Lock()
	size, backed := f.size, f.backed
	c.mu.Unlock()
	var done int64
	// What is not cached is zeros from backed on, and only backing knows the rest.
	skipTo := func(off int64) {
		if off = min(off, backed); done < off {
			gap(done, off-done)
		}
	}
	for b := blockNo(0); ; {
		c.mu.Lock()
		e, ok := f.index.next(b)
		c.mu.Unlock()
		if !ok {
			skipTo(size)
			return size, nil
		}
		b = min(e.end(), e.block+chunkBlocks)
		err := f.eachCached(e.block, b, buffer, func(off int64, p []byte, readErr error) error {
			p = p[:max(min(int64(len(p)), size-off), 0)]
			skipTo(off)
			if done = off + int64(len(p)); readErr != nil {
				gap(off, int64(len(p)))
				return nil
			}
			_, err := w.WriteAt(p, off)
			return err
		})
		if err != nil {
			return size, err
		}
	}
}

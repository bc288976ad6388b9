package writeback

import (
	"math"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/reader"
	"github.com/hybridfs/hybridfs/hdd"
)

// MaxImageNo is the last block of the file that holds the images.
const MaxImageNo = format.UnknownSize/block.Size - 1

// imagesIdentity is no backing file's.
var imagesIdentity = hdd.Identity{Volume: math.MaxUint64, Inode: math.MaxUint64, Birth: math.MaxUint64}

// Images is the caller's own blocks. See blockcache.Images.
//
// They are the clean blocks of a pinned file that is never open, so backing is never asked for one.
type Images struct {
	m *Manager
	// file is nil until there has been an image. It and reader do not change afterwards.
	file   *File
	reader reader.File
}

// Images needs no lock.
func (m *Manager) Images() *Images { return &m.images }

// adopt needs the lock.
func (s *Images) adopt(f *File) {
	s.file = f
	s.m.place.SetImages(&f.blocks)
	s.m.reader.Open(&s.reader, &f.blocks, (*source)(f), &f.read)
}

func (s *Images) has(no block.No) bool {
	s.m.place.Lock()
	defer s.m.place.Unlock()
	return s.file != nil && s.file.blocks.Has(no)
}

// Numbers returns the images' numbers, in order.
func (s *Images) Numbers() (all []block.No) {
	s.m.place.Lock()
	defer s.m.place.Unlock()
	if s.file == nil {
		return nil
	}
	for e := range s.file.blocks.Cached().Within(block.All) {
		for no := e.Block; no < e.End(); no++ {
			all = append(all, no)
		}
	}
	return all
}

// Read tries again if reclaim has moved the image meanwhile. A read that fails for another reason removes it.
func (s *Images) Read(no block.No, page []byte) bool {
	for s.has(no) {
		if s.reader.ReadClean(no, page) {
			return true
		}
	}
	return false
}

// Write reports whether the page was stored.
func (s *Images) Write(no block.No, page []byte) bool {
	m := s.m
	sum := m.log.Flash.Checksum(page)
	m.place.Lock()
	defer m.place.Unlock()
	if no > MaxImageNo || m.place.AwaitRoom() != nil {
		s.remove(no)
		return false
	}
	if s.file == nil {
		s.adopt(m.add(m.log.NewID(), format.FileState{Identity: imagesIdentity, Size: format.UnknownSize, Backed: format.UnknownSize}))
	}
	defer m.place.Fit()
	return m.place.StoreImage(no, page, sum)
}

// Drop removes an image.
func (s *Images) Drop(no block.No) {
	s.m.place.LockForChange()
	defer s.m.place.Unlock()
	s.remove(no)
	s.m.place.Fit()
}

// remove needs the lock.
func (s *Images) remove(no block.No) {
	if s.file != nil {
		s.m.place.Remove(&s.file.blocks, block.Only(no))
	}
}

// Room is the placement's ImageRoom.
func (s *Images) Room(morePinned int) int {
	s.m.place.Lock()
	defer s.m.place.Unlock()
	return s.m.place.ImageRoom(morePinned)
}

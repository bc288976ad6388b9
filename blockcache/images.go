package blockcache

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/writeback"
	"github.com/hybridfs/hybridfs/policy"
)

// MaxImageNo is the highest number that an image can have.
const MaxImageNo = writeback.MaxImageNo

// Images is the blocks that a cache keeps for its caller, and that belong to no file. They share the log's
// checksums, commits and wear. Unlike records they stay on flash until they are read, and a damaged one is simply gone.
//
// The policy does not evict them: the caller keeps within Room. A crash finds the images
// and the records as they stood at one moment, so no change outlasts an earlier one.
type Images writeback.Images

// Images returns the cache's images. They can be read once it is loaded, and changed once it is started.
func (c *Cache) Images() *Images { return (*Images)(c.files.Images()) }

func (s *Images) inner() *writeback.Images { return (*writeback.Images)(s) }

// Numbers returns the number of each image, in order. It does not read flash.
func (s *Images) Numbers() []policy.BlockNo { return s.inner().Numbers() }

// Read fills a buffer from flashdev.Buffer with an image, and reports whether it could.
func (s *Images) Read(no policy.BlockNo, page []byte) bool { return s.inner().Read(no, page) }

// Write stores a page as an image, and reports whether it could. Either way the version before it is gone.
func (s *Images) Write(no policy.BlockNo, page []byte) bool { return s.inner().Write(no, page) }

// Drop removes an image.
func (s *Images) Drop(no policy.BlockNo) { s.inner().Drop(no) }

// Room is how many images there may be once so many more bytes are pinned. It is between
// an eighth and half of the cache, but does not grow into space that dirty data needs.
func (s *Images) Room(morePinned int64) int { return s.inner().Room(int(block.Count(morePinned))) }

package policy

// fifo admits every miss and evicts the block that was admitted first.
type fifo struct{ *lru }

func newFIFO(env Env) fifo { return fifo{newLRU(env)} }

func (fifo) Hit(Request) {}

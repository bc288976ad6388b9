package blockcache

// NoteID names a note. It shares its numbers with files, so a file's note can have the file's id.
type NoteID = fileID

// Note is bytes that the cache keeps for its caller, in the same snapshots as
// the files. Empty text deletes the note.
type Note struct {
	ID   NoteID
	Text []byte
}

// A note is logged in parts, since a record must fit a header.
const notePartBytes = 3072

type noteKey struct {
	id   NoteID
	part int
}

type notePart struct {
	item
	key  noteKey
	text []byte
}

// MaxNoteBytes is the longest text that a commit is sure to have room for.
func (c *Cache) MaxNoteBytes() int { return c.layout.Pages * blockSize / 16 }

// NewNoteID returns an id that no file or note has had.
func (c *Cache) NewNoteID() NoteID {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.newFileID()
}

// PutNotes makes all its changes in one snapshot, and keeps the texts. It also
// makes an orphan of unlinked, unless that is nil.
func (c *Cache) PutNotes(unlinked *File, notes ...Note) Ticket {
	c.lockForChange()
	defer c.mu.Unlock()
	for _, n := range notes {
		c.putNote(n)
	}
	if unlinked != nil {
		unlinked.orphan()
	}
	c.lastNote, c.settled = c.open, false
	return Ticket(c.open)
}

func (c *Cache) putNote(n Note) {
	for key, rest := (noteKey{id: n.ID}), n.Text; ; key.part++ {
		part := c.notes[key]
		if len(rest) == 0 && (part == nil || part.gone) {
			return
		}
		if part == nil {
			part = &notePart{key: key}
			c.notes[key] = part
		}
		size := min(len(rest), notePartBytes)
		c.noteBytes += size - len(part.text)
		part.text, rest = rest[:size], rest[size:]
		if size == 0 {
			c.bury(part)
			continue
		}
		part.gone = false
		c.queuedBytes += max(size-itemBytes, 0)
		c.queue(part)
	}
}

// Notes returns every note, in no order.
func (c *Cache) Notes() []Note {
	c.mu.Lock()
	defer c.mu.Unlock()
	var all []Note
	for key, part := range c.notes {
		if key.part > 0 || part.gone {
			continue
		}
		n := Note{ID: key.id}
		for ; part != nil && !part.gone; part = c.notes[key] {
			n.Text = append(n.Text, part.text...)
			key.part++
		}
		all = append(all, n)
	}
	return all
}

// NotesCrowd reports that notes take so much of the cache that the caller should delete what it can.
func (c *Cache) NotesCrowd() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.noteBytes > c.layout.Capacity*blockSize/32
}

package control

const stayingMark = "stays"

// Staying marks a reply to Await as coming from a process that outlives its
// mount, so that the client does not wait for its exit.
func (r Reply) Staying() Reply {
	r.Data = []byte(stayingMark)
	return r
}

// Stays reports whether a reply to Await has that mark.
func (r Reply) Stays() bool { return string(r.Data) == stayingMark }

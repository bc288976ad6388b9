package escape

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestLineLeavesNothingForATerminalToObey(t *testing.T) {
	assert.Equal(t, `a b, "é" 日本`, Line(`a b, "é" 日本`))
	assert.Equal(t, `\x1b[2J\n\r\u009b\u202e\xff`, Line("\x1b[2J\n\r\u009b\u202e\xff"))
}

func TestUTF8KeepsWhatJSONCanCarry(t *testing.T) {
	assert.Equal(t, "a\n\ufffd"+`\xff`, UTF8("a\n\ufffd\xff"))
}

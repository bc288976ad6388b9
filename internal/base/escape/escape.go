// Package escape makes file names, which may hold any byte, safe to show. It keeps no state.
package escape

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Line writes whatever a terminal would act on or hide, newlines included, as a Go escape.
func Line(text string) string { return rewrite(text, strconv.IsPrint) }

// UTF8 writes only the bytes that JSON cannot carry as escapes.
func UTF8(text string) string { return rewrite(text, func(rune) bool { return true }) }

func rewrite(text string, keep func(rune) bool) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&out, `\x%02x`, text[0])
		case keep(r):
			out.WriteRune(r)
		default:
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
		text = text[size:]
	}
	return out.String()
}

package blike

import (
	"fmt"
	"strconv"
	"strings"
)

// Name is the model's name among the policies.
const Name = "blike"

// Spec is the model's options. The zero Spec is bcache as it is usually set up. Specs can be compared with ==.
type Spec struct{ discard bool }

// Parse reads "blike", or "blike:discard=1" for a cache that trims each bucket that it frees.
func Parse(text string) (Spec, error) {
	name, option, hasOption := strings.Cut(strings.ToLower(strings.ReplaceAll(text, " ", "")), ":")
	key, value, _ := strings.Cut(option, "=")
	switch discard, err := strconv.ParseBool(value); {
	case name != Name:
		return Spec{}, fmt.Errorf("unknown policy %q", name)
	case !hasOption:
		return Spec{}, nil
	case key != "discard":
		return Spec{}, fmt.Errorf("policy %s: unknown option %q: choose from discard", Name, key)
	case err != nil:
		return Spec{}, fmt.Errorf("policy %s: discard=%q: want 0 or 1", Name, value)
	default:
		return Spec{discard}, nil
	}
}

func (s Spec) String() string {
	if s.discard {
		return Name + ":discard=1"
	}
	return Name
}

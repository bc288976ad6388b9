package sim

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/hybridfs/hybridfs/internal/sim/trace"
)

// maxCacheBlocks is 4 TiB.
const maxCacheBlocks = 1 << 30

// Size is a cache's capacity. The zero Size is that of the mount that recorded the trace.
type Size struct {
	text  string
	bytes uint64
	share *big.Rat // of the distinct blocks; exact, so that 29% of 100 is 29
}

func (s Size) String() string { return s.text }

var percentage = regexp.MustCompile(`^(\d*\.?\d+) *%$`)

// ParseShare reads a percentage, such as "7%" or "0.5%".
func ParseShare(text string) (*big.Rat, error) {
	match := percentage.FindStringSubmatch(strings.TrimSpace(text))
	if match == nil {
		return nil, fmt.Errorf("%q is not a percentage such as 10%%", text)
	}
	share, _ := new(big.Rat).SetString(match[1])
	return share.Quo(share, big.NewRat(100, 1)), nil
}

// ParseSizes reads a list of sizes and percentages, such as "512M,10%".
func ParseSizes(list string, parseBytes func(string) (int64, error)) ([]Size, error) {
	var sizes []Size
	for text := range strings.SplitSeq(list, ",") {
		s := Size{text: strings.TrimSpace(text)}
		if strings.HasSuffix(s.text, "%") {
			share, err := ParseShare(s.text)
			if err != nil {
				return nil, err
			}
			if s.share = share; share.Sign() == 0 {
				return nil, errors.New("a cache of 0% holds no block")
			}
		} else {
			bytes, err := parseBytes(s.text)
			if err != nil {
				return nil, err
			}
			s.bytes = uint64(bytes)
			if _, err := s.blocks(0); err != nil {
				return nil, err
			}
		}
		sizes = append(sizes, s)
	}
	return sizes, nil
}

func (s Size) blocks(unique uint64) (int, error) {
	n := s.bytes / trace.BlockSize
	if s.share != nil {
		n = shareOf(s.share, unique)
	}
	switch {
	case n > maxCacheBlocks:
		return 0, fmt.Errorf("a cache of %s is beyond the limit of %s", s, humanize.IBytes(maxCacheBlocks*trace.BlockSize))
	case n == 0 && s.share != nil:
		return 0, fmt.Errorf("%s of the trace's %d distinct blocks is less than one block; give a larger --cache-size", s, unique)
	case n == 0:
		return 0, fmt.Errorf("a cache of %s bytes is less than one block of 4 KiB; add a unit, as in 512M, or a %% sign", s)
	}
	return int(n), nil
}

// shareOf rounds down.
func shareOf(share *big.Rat, whole uint64) uint64 {
	n := new(big.Int).SetUint64(whole)
	if n.Mul(n, share.Num()).Quo(n, share.Denom()); !n.IsUint64() {
		return math.MaxUint64
	}
	return n.Uint64()
}

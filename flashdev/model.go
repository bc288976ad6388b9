package flashdev

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// striping decides which channel holds a page. Pages go to channels in stripes
// of Model.stripe consecutive pages.
type striping string

const (
	// stripeStatic deals the stripes out in turn, so the address fixes the channel.
	stripeStatic striping = "static"
	// stripeContainer is static, with a whole container as the stripe.
	stripeContainer striping = "container"
	// stripeDynamic sends each stripe, as it is programmed, to the channel that
	// falls idle first. It needs a byte of memory for each stripe written.
	stripeDynamic striping = "dynamic"
)

const (
	modelName   = "ssd"
	maxChannels = 128
	maxStripe   = 1 << 20
	maxLatency  = 10 * time.Second
)

// Model holds a device's channels, striping and latencies. The zero value
// stands for defaultModel.
type Model struct {
	channels             int
	striping             striping
	stripe               int           // pages
	read, program, erase time.Duration // for a page, a page, and a channel's share of a container
}

// defaultModel is the SSD of the SAC paper, striped page by page.
func defaultModel() Model {
	return Model{
		channels: 8,
		striping: stripeStatic,
		stripe:   1,
		read:     150 * time.Microsecond,
		program:  300 * time.Microsecond,
		erase:    2000 * time.Microsecond,
	}
}

func (m Model) orDefault() Model {
	if m == (Model{}) {
		return defaultModel()
	}
	return m
}

// ParseModel reads "ssd[:key=value,...]". The keys are channels, striping
// (static, container or dynamic), stripe (in pages), and the latencies read,
// program and erase (such as 150us).
func ParseModel(text string) (Model, error) {
	name, settings, hasSettings := strings.Cut(text, ":")
	if name != modelName {
		return Model{}, fmt.Errorf("unknown flash model %q: use %s[:key=value,...]", name, modelName)
	}
	m := defaultModel()
	if !hasSettings {
		return m, nil
	}
	for setting := range strings.SplitSeq(settings, ",") {
		key, value, _ := strings.Cut(setting, "=")
		if err := m.set(key, value); err != nil {
			return Model{}, fmt.Errorf("flash model setting %q: %w", setting, err)
		}
	}
	if m.striping == stripeContainer && m.stripe != 1 {
		return Model{}, errors.New("flash model: stripe has no meaning with striping=container")
	}
	return m, nil
}

func (m *Model) set(key, value string) (err error) {
	switch key {
	case "channels":
		m.channels, err = parseCount(value, maxChannels)
	case "stripe":
		m.stripe, err = parseCount(value, maxStripe)
	case "striping":
		m.striping = striping(value)
		if m.striping != stripeStatic && m.striping != stripeContainer && m.striping != stripeDynamic {
			err = errors.New("want static, container or dynamic")
		}
	case "read":
		m.read, err = parseLatency(value)
	case "program":
		m.program, err = parseLatency(value)
	case "erase":
		m.erase, err = parseLatency(value)
	default:
		err = errors.New("unknown key: use channels, striping, stripe, read, program or erase")
	}
	return err
}

func parseCount(text string, most int) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 || n > most {
		return 0, fmt.Errorf("want a whole number from 1 to %d", most)
	}
	return n, nil
}

func parseLatency(text string) (time.Duration, error) {
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 || d > maxLatency {
		return 0, fmt.Errorf("want a duration from 0 to %v, such as 150us", maxLatency)
	}
	return d, nil
}

// String gives every setting, in a form that ParseModel reads back.
func (m Model) String() string {
	m = m.orDefault()
	text := fmt.Sprintf("%s:channels=%d,striping=%s,stripe=%d,read=%v,program=%v,erase=%v",
		modelName, m.channels, m.striping, m.stripe, m.read, m.program, m.erase)
	return strings.ReplaceAll(text, "µ", "u")
}

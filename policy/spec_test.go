package policy

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]string{
		"lru":                          "lru",
		" LARC ":                       "larc",
		"s3fifo:small=0.10":            "s3fifo",
		"s3fifo:promote=1, small = .2": "s3fifo:small=0.2,promote=1",
	} {
		spec, err := Parse(text)
		require.NoError(t, err)
		assert.Equal(t, want, spec.String())
	}
}

func TestParseNamesTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"":                     `unknown policy ""`,
		"clock":                `unknown policy "clock": choose one of ` + strings.Join(Names(), ", "),
		"lru:size=1":           `policy lru: unknown option "size": it has no options`,
		"mq:":                  `unknown option "": choose from queues, ghost`,
		"mq:queue=2":           `unknown option "queue": choose from queues, ghost`,
		"mq:queues":            `queues="": want a whole number from 1 to 16`,
		"mq:queues=1.5":        `queues="1.5": want a whole number`,
		"mq:ghost=17":          `ghost="17": want a number from 0 to 16`,
		"mq:ghost=NaN":         `want a number`,
		"mq:queues=2,queues=2": "queues is given twice",
	} {
		_, err := Parse(text)
		assert.ErrorContains(t, err, want)
	}
}

// Whatever parses must print as one line that parses back, and must make a policy that works.
func FuzzParse(f *testing.F) {
	for _, k := range builtIn {
		f.Add(k.name)
		for _, o := range k.options {
			f.Add(k.name + ":" + o.Key + "=" + decimal(o.Min))
			f.Add(k.name + ":" + o.Key + "=" + decimal(o.Max))
		}
	}
	f.Add("mq:ghost=-0,\n")
	f.Fuzz(func(t *testing.T, text string) {
		spec, err := Parse(text)
		if err != nil {
			require.NotContains(t, err.Error(), "\n")
			return
		}
		again, err := Parse(spec.String())
		require.NoError(t, err)
		require.Equal(t, spec, again)
		m := newModel(t, text, 256, 8)
		skewed(m, 2000)
		checkAccount(t, m)
	})
}

package harness

import (
	"flag"
	"testing"

	"pgregory.net/rapid"
)

// Property checks a property with a fixed seed, unless -rapid.seed gives another.
func Property(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	if flag.Lookup("rapid.seed").Value.String() == "0" {
		Check(t, flag.Set("rapid.seed", "1"))
	}
	Check(t, flag.Set("rapid.nofailfile", "true"))
	rapid.Check(t, property)
}

var long = flag.Bool("long", false, "run the fault tests at their full size")

// Size returns quick, or full with the flag -long.
func Size(quick, full int) int {
	if *long {
		return full
	}
	return quick
}

package release

import "testing"

func TestCompare(t *testing.T) {
	for version, want := range map[string]int{
		Tested: 0, "v2026.9.6": 0, "2026.9.6-beta.1": -1, "2026.7.35": -1, "dev": -1, "": -1, "2026.10.1": 1, "2027.1.1": 1,
	} {
		if got := Compare(version); got != want {
			t.Errorf("%q: got %d", version, got)
		}
	}
}

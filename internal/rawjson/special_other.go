//go:build !amd64

package rawjson

func nextSpecial(b []byte) (end int, mask uint64) { return nextSpecialInGo(b) }

func skipProse([]byte) int { return 0 }

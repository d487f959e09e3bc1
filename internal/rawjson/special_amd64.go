package rawjson

//go:noescape
func nextSpecial(b []byte) (end int, mask uint64)

package rawjson

//go:noescape
func nextSpecial(b []byte) (end int, mask uint64)

// skipProse returns how many bytes after b[0], in whole blocks, have no special byte but
// the escapes \n, \t and \". The last of them may be the backslash of any escape. b[0]
// must be no backslash, and a block must follow it.
//
//go:noescape
func skipProse(b []byte) int

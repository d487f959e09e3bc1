package authz

import (
	"encoding/hex"
	"regexp"
	"slices"
	"strings"

	"methodgate/internal/plaintext"
)

var (
	// lexeme finds comments in a text that may be neither YAML nor JSON. Strings
	// and words come first, since a # or a slash inside one starts no comment.
	lexeme    = regexp.MustCompile(`"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\w[\w#/'.*-]*|(#.*|//.*|/\*(?s:.*?)(?:\*/|\z))`)
	hexDigest = regexp.MustCompile(`\b[[:xdigit:]]{64}\b`)
)

// Retain is for a policy file that can no longer be applied. It returns the
// policy with only those keys whose hash stands, outside a comment, in one of
// the given versions of the file, and the keys that it left out.
func (p *Policy) Retain(versions ...[]byte) (kept *Policy, gone []*Key) {
	written := map[Hash]bool{}
	for _, data := range versions {
		// Zero bytes are what is left of UTF-32, or of two encodings in one file.
		text := plaintext.Normalize(strings.ReplaceAll(plaintext.Decode(data), "\x00", ""))
		for _, m := range lexeme.FindAllStringSubmatch(text, -1) {
			if digits := hexDigest.FindString(m[0]); digits != "" && m[1] == "" {
				sum, _ := hex.DecodeString(digits) // cannot fail
				written[Hash(sum)] = true
			}
		}
	}
	policy := *p
	file := *p.file
	policy.file = &file
	file.removeKeys()
	for _, k := range p.file.keys {
		if written[k.Hash] {
			kept := *k
			kept.Previous = slices.DeleteFunc(slices.Clone(k.Previous), func(old Secret) bool { return !written[old.Hash] })
			file.add(&kept)
		} else {
			gone = append(gone, k)
		}
	}
	file.finishKeys()
	return &policy, gone
}

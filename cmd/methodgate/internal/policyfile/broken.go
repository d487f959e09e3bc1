package policyfile

import (
	"regexp"
	"slices"
	"strings"

	"methodgate/internal/plaintext"
)

// cutEntries removes the entries with the given name from a file that has an error, and
// so may have no tree. A sidecar drops a key whose hash has left such a file.
func cutEntries(content []byte, name string) (edited []byte, found bool) {
	text := plaintext.Decode(content)
	field := regexp.MustCompile(`(?m)^[^#\r\n]*?\b(name)["']?\s*:\s*["']?` + regexp.QuoteMeta(name) + `["']?[ \t]*(?:[,}\r]|$|[ \t]#)`)
	for {
		at := field.FindStringSubmatchIndex(text)
		if at == nil {
			return plaintext.Encode(text, content), found
		}
		from, to := entryAround(text, at[2])
		if len(hexDigest.FindAllString(text[from:to], 2)) != 1 {
			return nil, false // it is not one whole entry
		}
		text = text[:from] + text[to:]
		found = true
	}
}

var (
	inBraces = regexp.MustCompile(`^\{[^{}]*\}[ \t]*,?`)
	dash     = regexp.MustCompile(`(?m)^( *)-\s`)
)

// entryAround returns the extent of the entry that an offset is in: the nearest braces,
// or else the lines from a dash to the next that is indented no further.
func entryAround(text string, offset int) (from, to int) {
	if open := strings.LastIndexAny(text[:offset], "{}"); open >= 0 {
		if length := len(inBraces.FindString(text[open:])); open+length > offset {
			before := strings.TrimRight(text[:open], " \t\r\n")
			if strings.HasSuffix(before, "-") || strings.HasSuffix(before, ",") && text[open+length-1] != ',' {
				return len(before) - 1, open + length
			}
			return open, open + length
		}
	}
	dashes := dash.FindAllStringSubmatchIndex(text[:offset], -1)
	if dashes == nil {
		return 0, 0
	}
	// An entry's dash has a field beside it, or nothing. Any other is in one of its lists.
	start := dashes[len(dashes)-1]
	for _, dash := range slices.Backward(dashes) {
		start = dash
		if line, _, _ := strings.Cut(text[start[1]:], "\n"); strings.Contains(line, ":") || strings.TrimSpace(line) == "" {
			break
		}
	}
	indent := start[3] - start[2]
	to = offset
	for i, line := range slices.Collect(strings.Lines(text[offset:])) {
		rest := strings.TrimLeft(line, " \t")
		if i > 0 && strings.TrimSpace(rest) != "" && len(line)-len(rest) <= indent {
			break
		}
		to += len(line)
	}
	return start[0], to
}

package main

import (
	"regexp"
	"slices"
	"strings"
)

// plainWord matches what a shell leaves as it is.
var plainWord = regexp.MustCompile(`^[\w.,:/@-]+$`)

// commandLine returns a command about a key, for the owner to paste into a shell.
func commandLine(command, key string, flags ...string) string {
	words := slices.Concat([]string{key}, flags)
	if strings.HasPrefix(key, "-") {
		words = slices.Concat(flags, []string{"--", key})
	}
	for i, word := range words {
		if !plainWord.MatchString(word) {
			words[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return "methodgate " + command + " " + strings.Join(words, " ")
}

package main

import (
	"cmp"
	"slices"
	"strings"
)

// A table is one of the security tables, with the part of make test that must notice a change to it.
type table struct {
	path     string
	testedIn string // a package
	tests    string // a pattern of their names; empty for all

	// weaken returns the ways in which a row could allow more. A nil row is a deleted one.
	weaken func(row []string) [][]string
}

func tables() []table {
	return []table{
		{path: "authz/profiles/baseline.tsv", testedIn: "authz", tests: "Baseline", weaken: weakenRule},
		{path: "authz/profiles/openclaw-2026.9.tsv", testedIn: "authz", tests: "Profile", weaken: weakenRule},
		{path: "authz/guarded.tsv", testedIn: "authz", tests: "Credential", weaken: func([]string) [][]string { return [][]string{nil} }},
		{path: "authz/restricted.tsv", testedIn: "authz", tests: "People|Secret", weaken: weakenRestriction},
		{path: "internal/upstream/safety/harmless.tsv", testedIn: "internal/upstream/safety", weaken: weakenHarmless},
		{path: "internal/confine/targets/methods.tsv", testedIn: "internal/confine", weaken: weakenMethod},
		{path: "internal/confine/targets/events.tsv", testedIn: "internal/confine", tests: "Foreign", weaken: weakenEvent},
		{path: "internal/admit/routes/routes.tsv", testedIn: "internal/admit", weaken: weakenRoute},
		{path: "internal/headers/headers.tsv", testedIn: "internal/headers", weaken: weakenHeader},
		{path: "cmd/methodgate/internal/policyfile/presets.tsv", testedIn: "cmd/methodgate", tests: "Preset", weaken: weakenPreset},
	}
}

// with returns a copy of the row for each value that a cell does not have yet.
func with(row []string, column int, values ...string) (rows [][]string) {
	for _, value := range values {
		if value == "" {
			value = "-"
		}
		if row[column] != value {
			changed := slices.Clone(row)
			changed[column] = value
			rows = append(rows, changed)
		}
	}
	return rows
}

func weakenRule(row []string) [][]string {
	const role, scopes = 1, 2
	rows := slices.Concat(with(row, role, "any"), with(row, scopes, ""))
	if strings.HasPrefix(row[scopes], "operator.admin") || strings.HasPrefix(row[scopes], "operator.write") {
		rows = append(rows, with(row, scopes, "operator.read")...)
	}
	return rows
}

// weakenRestriction adds a conversation to a list of what is safe, and takes each name off a list of secrets.
func weakenRestriction(row []string) (rows [][]string) {
	const class, names = 0, 1
	if row[class] != "secret" {
		unsafe := map[string]string{"method": "chat.history", "named": "chat.send", "jobs": "cron.runs", "event": "chat"}
		return with(row, names, unsafe[row[class]])
	}
	words := strings.Fields(row[names])
	for i := range words {
		rows = append(rows, with(row, names, strings.Join(slices.Delete(slices.Clone(words), i, i+1), " "))...)
	}
	return rows
}

// weakenHarmless adds a harmful name to a list of harmless ones, and takes away a class that is judged.
func weakenHarmless(row []string) [][]string {
	const kind, class, names = 0, 1, 2
	switch {
	case row[kind] == "provider", row[kind] == "code mode":
		return [][]string{nil}
	case row[class] == "judged":
		return nil // the rules name those themselves
	case row[class] == "workspace", row[class] == "sessions", row[class] == "subagents":
		return with(row, class, "file")
	}
	harmful := map[string]string{"tool": "exec", "runtime": "codex", "hook": "session-memory"}
	return with(row, names, row[names]+" "+cmp.Or(harmful[row[kind]], "later"))
}

func weakenMethod(row []string) [][]string {
	const checked, passed, answer, people, traits = 1, 2, 3, 4, 5
	rows := with(row, people, "")
	eachWord := func(column int, changes func(word string) []string) {
		words := strings.Fields(row[column])
		for i, word := range words {
			for _, change := range changes(word) {
				changed := slices.Replace(slices.Clone(words), i, i+1, change)
				rows = append(rows, with(row, column, strings.Join(strings.Fields(strings.Join(changed, " ")), " "))...)
			}
		}
	}
	eachWord(checked, func(spec string) []string {
		name, _, _ := strings.Cut(spec, ":")
		unrequired, _, _ := strings.Cut(strings.TrimSuffix(spec, "!"), "=")
		looser := strings.NewReplacer(":narrow", ":session", ":new", ":narrow", ":run", ":known-run").Replace(spec)
		return []string{name, unrequired, looser}
	})
	eachWord(answer, func(string) []string { return []string{""} })
	eachWord(traits, func(string) []string { return []string{""} })
	return append(rows, with(row, passed, strings.TrimPrefix(row[passed]+" cwd", "- "))...)
}

func weakenEvent(row []string) [][]string {
	const audience = 1
	if row[audience] == "never" {
		return with(row, audience, "own", "always")
	}
	return with(row, audience, "always")
}

func weakenRoute(row []string) [][]string {
	const path, class, method, ticket, content = 1, 2, 3, 4, 6
	rows := slices.Concat(with(row, class, "public"), with(row, method, ""))
	if !strings.Contains(row[path], "/cap/") { // such a path ends as another row's does, whose content it would then get
		rows = append(rows, with(row, content, "")...)
	}
	if row[ticket] != "-" {
		rows = append(rows, with(row, ticket, "path")...)
	}
	return rows
}

func weakenHeader(row []string) [][]string {
	const class = 1
	if row[class] == "opened" { // to delete it would allow less
		return with(row, class, "ordinary")
	}
	return append(with(row, class, "ordinary"), nil) // some make the gateway trust a request less
}

func weakenPreset(row []string) [][]string {
	const scopes, allow, events = 3, 4, 5
	rows := slices.Concat(with(row, scopes, "operator.admin"), with(row, allow, ""))
	if row[allow] != "-" {
		rows = append(rows, with(row, events, "*")...)
	}
	return rows
}

package main

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"methodgate/authz"
	"methodgate/cmd/methodgate/internal/policyfile"
)

// addFieldFlags declares a flag for each field of a key, under the field's name.
func addFieldFlags(cmd *cobra.Command) {
	for _, field := range policyfile.KeyFields() {
		switch name := flagName(field.Name); {
		case field.Usage == "":
		case field.Kind == policyfile.TextList:
			cmd.Flags().StringArray(name, nil, field.Usage)
		case field.Kind == policyfile.Switch:
			cmd.Flags().Bool(name, false, field.Usage)
		case field.Kind == policyfile.Number:
			cmd.Flags().Int(name, 0, field.Usage)
		default:
			cmd.Flags().String(name, "", field.Usage)
		}
	}
	completeFlag(cmd, "role", oneOfWords("operator", "node"))
	completeFlag(cmd, "sessions", oneOfWords("shared", "private", "per-user"))
	completeFlag(cmd, "scopes", oneOfWords("read", "write", "admin"))
}

// fieldNames lists the fields that have a flag.
func fieldNames() (names []string) {
	for _, field := range policyfile.KeyFields() {
		if field.Usage != "" {
			names = append(names, field.Name)
		}
	}
	slices.Sort(names)
	return names
}

func flagName(field string) string { return strings.ReplaceAll(field, "_", "-") }

func fieldName(flag string) string { return strings.ReplaceAll(flag, "-", "_") }

// fieldsOf returns the fields whose flags were given.
func fieldsOf(flags *pflag.FlagSet, now time.Time) (policyfile.Entry, error) {
	var entry policyfile.Entry
	for _, name := range fieldNames() {
		flag := flags.Lookup(flagName(name))
		if !flag.Changed {
			continue
		}
		field, err := fieldOf(flag, now)
		if err != nil {
			return nil, misuse{error: fmt.Errorf("--%s: %w", flag.Name, err)}
		}
		entry = append(entry, field)
	}
	return entry, nil
}

func fieldOf(flag *pflag.Flag, now time.Time) (policyfile.Field, error) {
	name := fieldName(flag.Name)
	if list, ok := flag.Value.(pflag.SliceValue); ok {
		items := split(strings.Join(list.GetSlice(), ","))
		if name == "sign_in" { // a group's name may have a space in it
			items = regexp.MustCompile(` *, *`).Split(strings.Join(list.GetSlice(), ","), -1)
		}
		if name == "scopes" {
			items = fullScopes(items)
		}
		return policyfile.List(name, items), nil
	}
	text := strings.TrimSpace(flag.Value.String())
	isSwitch := flag.Value.Type() == "bool"
	switch {
	case text == "": // such as an unset shell variable, which must not mean "no limit"
		return policyfile.Field{}, errors.New("it is empty")
	case flag.Value.Type() == "int":
		number, err := strconv.Atoi(text)
		return policyfile.Int(name, number), err
	case isSwitch && text == "true":
		return policyfile.Bool(name, true), nil
	case isSwitch, name == "expires" && text == "never":
		return policyfile.Field{Name: name}, nil
	case strings.HasSuffix(name, "budget") && afterPeriod.MatchString(text):
		return policyfile.List(name, strings.Split(afterPeriod.ReplaceAllString(text, "$1\n"), "\n")), nil
	case name == "expires":
		text = absoluteTime(text, now)
	}
	return policyfile.Text(name, text), nil
}

// afterPeriod matches a comma between two budgets, and none that groups thousands.
var afterPeriod = regexp.MustCompile(`([A-Za-z]) *, *`)

// fullScopes takes read for operator.read.
func fullScopes(names []string) []string {
	for i, name := range names {
		if _, err := authz.ParseScope("operator." + name); err == nil {
			names[i] = "operator." + name
		}
	}
	return names
}

var daysOrWeeks = regexp.MustCompile(`^(\d{1,4})([dw])$`)

// parseSpan reads a duration that may be in days or weeks. It returns 0 for any other text.
func parseSpan(text string) time.Duration {
	match := daysOrWeeks.FindStringSubmatch(text)
	if match == nil {
		span, _ := time.ParseDuration(text) // zero if it is none
		return span
	}
	count, _ := strconv.Atoi(match[1]) // cannot fail
	if match[2] == "w" {
		count *= 7
	}
	return time.Duration(count) * 24 * time.Hour
}

// absoluteTime turns a span such as 24h or 30d into a time. It leaves any other text to
// the policy file's parser.
func absoluteTime(text string, now time.Time) string {
	span := parseSpan(text)
	if span <= 0 {
		return text
	}
	return now.Add(span).UTC().Format(time.RFC3339)
}

func describePresets() string {
	var text strings.Builder
	text.WriteString("\nPresets for --for:\n")
	for _, preset := range policyfile.Presets() {
		fmt.Fprintf(&text, "  %-11s %s\n", preset.Name, preset.Purpose)
	}
	return text.String()
}

func presetFlag(cmd *cobra.Command) {
	cmd.Flags().String("for", "", "start from a `PRESET`; the other flags add to it")
	completeFlag(cmd, "for", presetNames())
	cmd.Long += "\n" + describePresets()
}

// entryOf returns the fields that the flags give, with those of the preset.
func (p process) entryOf(cmd *cobra.Command, agent string) (policyfile.Entry, error) {
	entry, err := fieldsOf(cmd.Flags(), time.Now())
	preset := cmd.Flag("for")
	if err != nil || !preset.Changed {
		return entry, err
	}
	if agent != "" && !entry.Has("agent") {
		entry = entry.With(policyfile.Text("agent", agent))
	}
	entry, warning, err := entry.WithPreset(preset.Value.String())
	if err != nil {
		return nil, misuse{error: err}
	}
	if warning != "" {
		p.warn(warning)
	}
	return entry, nil
}

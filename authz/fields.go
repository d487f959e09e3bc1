package authz

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"methodgate/internal/usage/quota"
)

// This file reads the values of a key's fields.

const (
	maxKeyNameLen = 64
	maxNoteLen    = 256
)

// parseKeyName refuses what looks like a key, since a name goes into logs and metrics.
func parseKeyName(text string) (string, error) {
	if text == "" || len(text) > maxKeyNameLen || !printable(text) || looksLikeKey(text) {
		const hint = "use 1 to %d bytes of printable UTF-8, such as status-bot"
		return "", fmt.Errorf("unfit key name %s: "+hint, quote(text), maxKeyNameLen)
	}
	return text, nil
}

func checkNote(text string) error {
	if len(text) > maxNoteLen || !isOneLine(text) || looksLikeKey(text) {
		return fmt.Errorf("unfit note %s: use one line of printable UTF-8, of up to %d bytes", quote(text), maxNoteLen)
	}
	return nil
}

// isOneLine is printable for free text, which may have any space, and the marks that join or part words and emoji.
func isOneLine(text string) bool {
	fits := func(r rune) bool {
		return unicode.IsGraphic(r) && r != utf8.RuneError || strings.ContainsRune("\u200b\u200c\u200d\ufeff", r)
	}
	return !strings.ContainsFunc(text, func(r rune) bool { return !fits(r) })
}

func printable(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) || r == utf8.RuneError })
}

var agentSyntax = regexp.MustCompile(`^[a-z0-9][a-z0-9_-]{0,63}$`)

func parseAgent(text string) (string, error) {
	// The gateway drops a dash at the end, and would then mean another agent.
	if !agentSyntax.MatchString(text) || strings.HasSuffix(text, "-") || looksLikeKey(text) {
		return "", fmt.Errorf("malformed agent %s: use its id, in lower case, as `openclaw agents list` shows it", quote(text))
	}
	return text, nil
}

func parseBool(text string) (bool, error) {
	if !strings.EqualFold(text, "true") && !strings.EqualFold(text, "false") {
		return false, fmt.Errorf("malformed switch %s: use true or false", quote(text))
	}
	return strings.EqualFold(text, "true"), nil
}

// timeSyntax takes RFC 3339, and what YAML libraries, date(1) and databases write.
// Its groups are the year, month, day, hour and minute, seconds, and the zone.
var timeSyntax = regexp.MustCompile(`(?i)^(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T ](\d\d?:\d\d)(:\d\d(?:[.,]\d+)?)? ?(Z|UTC|[-+][\d:]+)?)?$`)

// parseExpiry returns the first instant at which a key is invalid. A date includes its
// day, in UTC. A time with no zone could be meant in any, and is refused.
func parseExpiry(text string) (time.Time, error) {
	malformed := fmt.Errorf("malformed expiry %s: use a date (2027-06-30) or an RFC 3339 time (2027-06-30T12:00:00Z)", quote(text))
	parts := timeSyntax.FindStringSubmatch(text)
	if parts == nil {
		return time.Time{}, malformed
	}
	date := strings.Join(parts[1:4], "-")
	clock := parts[4]
	zone := strings.Replace(strings.ToUpper(parts[6]), "UTC", "Z", 1)
	if clock == "" {
		last, err := time.Parse("2006-1-2", date)
		if err != nil {
			return time.Time{}, malformed
		}
		return last.AddDate(0, 0, 1), nil
	}
	if zone == "" {
		return time.Time{}, fmt.Errorf("the expiry %s has no time zone: add Z for UTC, or an offset such as +02:00", quote(text))
	}
	written := date + " " + clock + cmp.Or(parts[5], ":00") + zone
	for _, zoneLayout := range []string{"Z07:00", "Z0700", "Z07"} {
		expiry, err := time.Parse("2006-1-2 15:04:05"+zoneLayout, written)
		if err == nil && !expiry.IsZero() { // the zero time would mean never
			return expiry, nil
		}
	}
	return time.Time{}, malformed
}

func parseBudget(text string) (quota.Budget, error) {
	budget, err := quota.ParseBudget(text)
	if err != nil {
		const hint = "use dollars or tokens over hour, day, week or month, such as $5/month or 50k/day"
		return quota.Budget{}, fmt.Errorf("malformed budget %s: %w; "+hint, quote(text), err)
	}
	return budget, nil
}

func parseRate(text string) (quota.Rate, error) {
	rate, err := quota.ParseRate(strings.TrimPrefix(text, "+"))
	if err != nil {
		const hint = "use a whole number over s, min, hour or day, such as 20/s"
		return quota.Rate{}, fmt.Errorf("malformed rate %s: %w; %s", quote(text), err, hint)
	}
	return rate, nil
}

package jobs

import (
	"regexp"
	"strings"
	"time"

	"github.com/robfig/cron/v3"

	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
)

// ShortestInterval is the least time between two scheduled runs of a job. The gateway has none.
const ShortestInterval = 5 * time.Minute

var (
	// fiveFields leaves out seconds, names such as @hourly, and whatever else could make the first field no minute.
	fiveFields = regexp.MustCompile(`^[\d,*/-]{1,200}( [\w,*/?#+-]{1,100}){4}$`)
	zoneName   = regexp.MustCompile(`^[\w/+-]{0,64}$`)
	instant    = regexp.MustCompile(`^[\dTZ :.+-]{10,40}$`)
)

// scheduleOf writes a client's schedule anew. The gateway judges whether its times exist.
func scheduleOf(given rawjson.Value) (rawjson.Value, *refusal.Refusal) {
	kind := given.Get("kind").Text()
	schedule := rawjson.Object{}.With("kind", rawjson.String(kind))
	switch kind {
	case "at":
		at := given.Get("at").Text()
		if !instant.MatchString(at) {
			return nil, unfit("A job that runs once needs a time, such as 2027-06-30T17:00:00Z.")
		}
		return schedule.With("at", rawjson.String(at)).Value(), nil
	case "every":
		every := given.Get("everyMs").Int()
		if every < ShortestInterval.Milliseconds() {
			return nil, tooOften()
		}
		return schedule.With("everyMs", rawjson.Int(every)).Value(), nil
	case "cron":
		return cronSchedule(schedule, given)
	}
	return nil, unfit("A job needs a schedule: once, at an interval, or by a cron expression.")
}

func cronSchedule(schedule rawjson.Object, given rawjson.Value) (rawjson.Value, *refusal.Refusal) {
	expression := strings.Join(strings.Fields(given.Get("expr").Text()), " ")
	minutes, _, _ := strings.Cut(expression, " ")
	zone := given.Get("tz").Text()
	hourly, err := cron.ParseStandard(minutes + " * * * *")
	if !fiveFields.MatchString(expression) || err != nil || !zoneName.MatchString(zone) {
		return nil, unfit("A cron expression has five fields, such as 0 9 * * 1-5, and a time zone is a name, such as Europe/Berlin.")
	}

	// The other fields can only leave runs out. So it is enough to go through an hour's, and on to the next hour's first.
	start := hourly.Next(time.Unix(0, 0).UTC())
	for run := start; run.Sub(start) < time.Hour; run = hourly.Next(run) {
		if hourly.Next(run).Sub(run) < ShortestInterval {
			return nil, tooOften()
		}
	}

	schedule = schedule.With("expr", rawjson.String(expression))
	if zone != "" {
		schedule = schedule.With("tz", rawjson.String(zone))
	}
	if stagger := given.Get("staggerMs"); stagger != nil {
		schedule = schedule.With("staggerMs", rawjson.Int(min(max(stagger.Int(), 0), ShortestInterval.Milliseconds())))
	}
	return schedule.Value(), nil
}

func tooOften() *refusal.Refusal { return unfit("A job can run at most every 5 minutes.") }

// unfit takes a sentence for the person, which repeats nothing of their params.
func unfit(sentence string) *refusal.Refusal {
	refused := refusal.Forbid(report.UnfitJob, sentence).By(rule)
	refused.ForPerson = true
	return refused
}

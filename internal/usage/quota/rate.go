package quota

import (
	"errors"
	"math"
	"strconv"
	"time"
)

// A Rate is a number of requests in a period. The whole number may come at once.
type Rate struct {
	Requests int
	Per      time.Duration
}

const day = 24 * time.Hour

// String returns the rate as the policy file writes it, or "" if there is no limit.
func (r Rate) String() string {
	if r.Requests == 0 {
		return ""
	}
	units := map[time.Duration]string{time.Second: "s", time.Minute: "m", time.Hour: "h", day: "d"}
	return strconv.Itoa(r.Requests) + "/" + units[r.Per]
}

// ParseRate reads a rate such as 20/s. Its error names the cause, and never repeats the text.
func ParseRate(text string) (Rate, error) {
	parsed, err := parseQuantity(text)
	if err != nil {
		return Rate{}, err
	}
	if parsed.unit != "" && parsed.unit != "requests" {
		return Rate{}, errors.New("dollars and tokens are limited by budget")
	}
	var per time.Duration
	switch parsed.period {
	case "s", "sec", "second":
		per = time.Second
	case "m", "min", "minute":
		per = time.Minute
	case "h", "hr", "hour":
		per = time.Hour
	case "d", "day":
		per = day
	default:
		return Rate{}, errors.New("a rate has no such period")
	}
	requests, err := parsed.count(1, math.MaxInt32)
	return Rate{Requests: int(requests), Per: per}, err
}

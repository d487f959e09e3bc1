package main

import (
	"errors"
	"strings"
	"time"
	_ "time/tzdata" // the image has no files of its own
)

// A timeZone is a setting's value.
type timeZone struct{ *time.Location }

func parseTimeZone(name string) (timeZone, error) {
	if strings.EqualFold(name, "utc") {
		name = "UTC"
	}
	zone, err := time.LoadLocation(name)
	if err != nil || name == "Local" { // which could differ between the sidecar and the usage command
		return timeZone{}, errors.New("use a name from the IANA time zone database, with its capitals")
	}
	return timeZone{Location: zone}, nil
}

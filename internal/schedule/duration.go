package schedule

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Day is 24 hours, whatever the clocks do.
const Day = 24 * time.Hour

const maxDuration = 3650 * Day

var daysAndRest = regexp.MustCompile(`^(?:(\d{1,5})d)?(.*)$`)

// ParseDuration is time.ParseDuration with days, as in "90d" or "1d12h". The
// result is above zero and at most ten years.
func ParseDuration(text string) (time.Duration, error) {
	var total time.Duration
	if parts := daysAndRest.FindStringSubmatch(strings.TrimSpace(text)); parts != nil {
		days, _ := strconv.Atoi(parts[1])
		if rest, err := time.ParseDuration("0s" + parts[2]); err == nil && rest <= maxDuration && days <= int(maxDuration/Day) {
			total = time.Duration(days)*Day + rest
		}
	}
	if total <= 0 || total > maxDuration {
		return 0, fmt.Errorf(`%q is not a length of time such as "90d", "12h" or "5m", up to 3650d`, text)
	}
	return total, nil
}

// FormatDuration rounds d to the one unit that a person would say.
func FormatDuration(d time.Duration) string {
	for _, unit := range []struct {
		size time.Duration
		name string
	}{{Day, "d"}, {time.Hour, "h"}, {time.Minute, "m"}, {time.Second, "s"}} {
		if d >= 2*unit.size || d.Round(unit.size/20) == unit.size {
			return fmt.Sprintf("%d%s", d.Round(unit.size)/unit.size, unit.name)
		}
	}
	return fmt.Sprintf("%dms", d.Milliseconds())
}

// FormatRelative says how long before or after now a time is.
func FormatRelative(t, now time.Time) string {
	switch d := t.Sub(now); {
	case d.Abs() < 2*time.Second:
		return "just now"
	case d > 0:
		return "in " + FormatDuration(d)
	default:
		return FormatDuration(-d) + " ago"
	}
}

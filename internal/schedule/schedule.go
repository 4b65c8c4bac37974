// Package schedule works out when a shop's next rotation is due. It keeps no
// state and reads no clock, so a restart is no special case.
package schedule

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	_ "time/tzdata" // the server's image may have no zone files

	"github.com/robfig/cron/v3"
)

// A Schedule is an interval or a cron expression. The zero Schedule is none.
type Schedule struct {
	Every    string `json:"every,omitempty"`
	Cron     string `json:"cron,omitempty"`
	Timezone string `json:"timezone,omitempty"`
	Paused   bool   `json:"paused,omitempty"`
}

// IsZero reports whether there is no schedule.
func (s Schedule) IsZero() bool { return s == Schedule{} }

// SameTimes reports whether two schedules differ at most in being paused.
func (s Schedule) SameTimes(other Schedule) bool {
	s.Paused = other.Paused
	return s == other
}

// String describes the schedule for people.
func (s Schedule) String() string {
	switch {
	case s.IsZero():
		return "none"
	case s.Paused:
		s.Paused = false
		return s.String() + ", paused"
	case s.Every != "":
		return "every " + s.Every
	}
	return strings.TrimSpace("cron " + s.Cron + " " + s.Timezone)
}

// Check refuses a schedule that is invalid, never fires, or can fire twice
// within shortest.
func (s Schedule) Check(now time.Time, shortest time.Duration) error {
	gap, err := s.shortestGap(now)
	if err == nil && gap < shortest {
		return fmt.Errorf("it rotates after %s, which is sooner than the server's min_rotation_interval of %s", FormatDuration(gap), FormatDuration(shortest))
	}
	return err
}

func (s Schedule) shortestGap(now time.Time) (time.Duration, error) {
	switch {
	case (s.Every == "") == (s.Cron == ""):
		return 0, errors.New(`give either "every" or "cron"`)
	case s.Every != "" && s.Timezone != "":
		return 0, errors.New(`"timezone" goes with "cron"; "every" counts from the last change of key`)
	case s.Every != "":
		return ParseDuration(s.Every)
	}
	times, _, err := s.parseCron()
	if err != nil {
		return 0, err
	}
	at := times.Next(now.UTC())
	if at.IsZero() {
		return 0, fmt.Errorf("cron %q never fires", s.Cron)
	}
	// The shortest gap is within a day or across midnight, so it shows early.
	gap := maxDuration
	for range 1500 {
		next := times.Next(at)
		if next.IsZero() {
			break
		}
		gap, at = min(gap, next.Sub(at)), next
	}
	return gap, nil
}

// Next returns when a rotation is due if the last was at from. It is zero for
// no schedule, and for one that Check refuses as invalid.
func (s Schedule) Next(from time.Time) time.Time {
	if s.Cron == "" {
		if every, err := ParseDuration(s.Every); err == nil {
			return from.Add(every)
		}
		return time.Time{}
	}
	times, zone, err := s.parseCron()
	if err != nil {
		return time.Time{}
	}
	// Cron runs on the wall clock's face, where no hour is skipped or repeated.
	for wall := times.Next(face(from.In(zone))); !wall.IsZero(); wall = times.Next(wall) {
		if at := firstInstant(wall, zone); at.After(from) {
			return at.UTC()
		}
	}
	return time.Time{}
}

// face returns what a wall clock shows at t, as a time in UTC.
func face(t time.Time) time.Time {
	_, offset := t.Zone()
	return t.UTC().Add(time.Duration(offset) * time.Second)
}

// firstInstant returns when the zone's clocks first show wall, or jump past it.
func firstInstant(wall time.Time, zone *time.Location) time.Time {
	for period := wall.Add(-24 * time.Hour).In(zone); ; {
		start, end := period.ZoneBounds()
		_, offset := period.Zone()
		switch at := wall.Add(-time.Duration(offset) * time.Second); {
		case at.Before(start):
			return start
		case end.IsZero() || at.Before(end):
			return at
		}
		period = end
	}
}

var (
	cronParser = cron.NewParser(cron.Minute | cron.Hour | cron.Dom | cron.Month | cron.Dow | cron.Descriptor)
	zones      sync.Map // name to *time.Location: loading one parses a file
)

// toSeven matches day 7, or a range of days that ends there, with its start and its step.
var toSeven = regexp.MustCompile(`^(?:(\w+)-)?0?7(?:/([1-9]))?$`)

// withSundayAsZero respells crontab's day 7, which the library refuses.
func withSundayAsZero(expression string) string {
	fields := strings.Fields(expression)
	if len(fields) != 5 {
		return strings.TrimSpace(expression)
	}
	days := strings.Split(strings.ToLower(fields[4]), ",")
	for i, item := range days {
		parts := toSeven.FindStringSubmatch(item)
		if parts == nil {
			continue
		}
		first, err := strconv.Atoi(cmp.Or(parts[1], "7"))
		if err != nil {
			first = slices.Index([]string{"sun", "mon", "tue", "wed", "thu", "fri", "sat"}, parts[1])
		}
		step, _ := strconv.Atoi(cmp.Or(parts[2], "1"))
		var listed []string
		for day := first; day >= 0 && day <= 7; day += step {
			listed = append(listed, strconv.Itoa(day%7))
		}
		days[i] = cmp.Or(strings.Join(listed, ","), item)
	}
	return strings.Join(append(fields[:4], strings.Join(days, ",")), " ")
}

func (s Schedule) parseCron() (cron.Schedule, *time.Location, error) {
	if strings.Contains(s.Cron, "TZ=") || strings.Contains(s.Cron, "@every") {
		return nil, nil, errors.New(`cron takes five fields; use "timezone" for a zone and "every" for an interval`)
	}
	times, err := cronParser.Parse(withSundayAsZero(s.Cron))
	if err != nil {
		return nil, nil, fmt.Errorf("cron: %w", err)
	}
	name := cmp.Or(s.Timezone, "UTC")
	if zone, ok := zones.Load(name); ok {
		return times, zone.(*time.Location), nil
	}
	zone, err := time.LoadLocation(name)
	if err != nil || name == "Local" {
		return nil, nil, fmt.Errorf("unknown timezone %q; give a name such as Europe/Madrid", name)
	}
	zones.Store(name, zone)
	return times, zone, nil
}

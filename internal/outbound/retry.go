package outbound

import (
	"net/http"
	"strconv"
	"time"
)

// RetryAfter reads the value of a Retry-After header, which is seconds or a date. It returns
// zero if that is neither, and never more than a day.
func RetryAfter(value string) time.Duration {
	const longest = 24 * time.Hour
	if seconds, err := strconv.ParseFloat(value, 64); err == nil && seconds > 0 {
		return time.Duration(min(seconds, longest.Seconds()) * float64(time.Second))
	} else if at, err := http.ParseTime(value); err == nil {
		return max(0, min(time.Until(at), longest))
	}
	return 0
}

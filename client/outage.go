package client

import (
	"fmt"
	"time"
)

// An Outage is what the death of a key did to a consumer's requests.
type Outage struct {
	DeadMS  int64 `json:"dead_ms" minimum:"0" maximum:"1000000000000" doc:"From the vendor's first 401 until the new key came."`
	Held    int   `json:"held" minimum:"0" maximum:"1000000000" doc:"Requests that had to wait."`
	Failed  int   `json:"failed" minimum:"0" maximum:"1000000000" doc:"Requests that ended in a 401, a 429 or an error, or whose caller stopped waiting."`
	Waiting int   `json:"waiting,omitempty" minimum:"0" maximum:"1000000000" doc:"Held requests that had no answer yet."`
}

// String describes the outage for people.
func (o Outage) String() string {
	var text string
	switch dead := time.Duration(o.DeadMS) * time.Millisecond; {
	case dead >= 2*time.Hour:
		text = fmt.Sprintf("The key was dead for %.0f h. ", dead.Hours())
	case dead >= 5*time.Minute:
		text = fmt.Sprintf("The key was dead for %.0f min. ", dead.Minutes())
	case dead >= time.Second:
		text = fmt.Sprintf("The key was dead for %.0f s. ", dead.Seconds())
	case dead > 0:
		text = fmt.Sprintf("The key was dead for %d ms. ", o.DeadMS)
	}
	switch o.Held {
	case 0:
		text += "No request was held"
	case 1:
		text += "1 request was held"
	default:
		text += fmt.Sprintf("%d requests were held", o.Held)
	}
	if o.Failed == 0 {
		text += ", and none failed."
	} else {
		text += fmt.Sprintf(", and %d failed.", o.Failed)
	}
	if o.Waiting > 0 {
		text += fmt.Sprintf(" %d had no answer yet at the last report.", o.Waiting)
	}
	return text
}

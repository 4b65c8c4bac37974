package shop

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/providers"
)

// A pod reads its Secret when it starts, and acknowledges nothing. So in a cluster:
//
//  1. A pod lags if it may have started while its Secret lacked the current key.
//  2. After the Secret has changed, its pods are surveyed until none lags. Later ones start with the key.
//  3. A workload with a pod that lags holds the earlier keys, and the rotation waits for it.
//  4. With Restart, such a workload is restarted, but only once for each key.

// kubeletLag is how long after a write a new pod may still get the old value, from its node's cache.
// One second of it makes up for the cluster's times being rounded down.
const kubeletLag = 3 * time.Second

// A Rollout is the progress of the current key from a location in a cluster to the pods that read it.
type Rollout struct {
	Generation Generation `json:"generation,omitempty"` // that the location was last seen to have
	Differed   bool       `json:"differed,omitempty"`   // it has held something else since

	// These are by the cluster's clock, as the pods' times are.
	SeenAt     time.Time `json:"seen_at,omitzero"`     // when it was last read with that key
	Since      time.Time `json:"since,omitzero"`       // pods that were made earlier lag
	DriftFrom  time.Time `json:"drift_from,omitzero"`  // so do those that started between this
	DriftUntil time.Time `json:"drift_until,omitzero"` // and this

	Laggards []Laggard `json:"laggards,omitempty"`
	// Oldest is the earliest generation that any other pod may have. Zero stands for any key at all.
	Oldest  Generation `json:"oldest,omitempty"`
	Problem string     `json:"problem,omitempty"` // why the last survey failed

	SettledAt  time.Time `json:"settled_at,omitzero"`  // when every node has the location's last change
	NewsAt     time.Time `json:"news_at,omitzero"`     // when a survey last found something new
	QuietUntil time.Time `json:"quiet_until,omitzero"` // the end of the pause after a survey
	Survey     Attempt   `json:"survey,omitzero"`
}

// A Laggard is a workload with a pod that lags.
type Laggard struct {
	Name      string     `json:"name"`
	Why       string     `json:"why"`              // a clause that names it
	Oldest    Generation `json:"oldest,omitempty"` // the earliest that it may have
	Newest    time.Time  `json:"newest,omitzero"`  // when the last of its lagging pods was made
	Restarted bool       `json:"restarted,omitempty"`
	Reported  bool       `json:"reported,omitempty"` // the channels know that it needs a person
}

// followRollout takes what a sync has shown of a location in a cluster.
func (u *Update) followRollout(l, seen *Location, result SyncResult) {
	if result.ReadAt.IsZero() || u.Key.Generation == 0 {
		return
	}
	l.Rollout = cmp.Or(l.Rollout, &Rollout{})
	ro := l.Rollout
	if result.Differed {
		ro.Differed, ro.DriftFrom = true, cmp.Or(ro.DriftFrom, cmp.Or(seen.Rollout, ro).SeenAt)
		ro.Oldest = min(ro.Oldest, result.Held)
	}
	if result.State != LocationVerified {
		return
	}
	switch {
	case ro.Generation == 0 && !ro.Differed && len(u.SpareKeys()) == 0:
		ro.Oldest = u.Key.Generation // the key was there before Keyrelay, so nothing has changed for the pods
	case ro.Generation != u.Key.Generation:
		ro.Since, ro.DriftFrom, ro.DriftUntil = result.ReadAt.Add(kubeletLag), never, never
		ro.SettledAt, ro.QuietUntil, ro.Survey = u.now.Add(kubeletLag), never, Attempt{}
		for i := range ro.Laggards {
			ro.Laggards[i].Restarted, ro.Laggards[i].Reported = false, false
		}
	case ro.Differed:
		ro.DriftUntil = result.ReadAt.Add(kubeletLag)
		ro.SettledAt, ro.QuietUntil, ro.Survey = u.now.Add(kubeletLag), never, Attempt{}
	}
	ro.Generation, ro.Differed, ro.SeenAt = u.Key.Generation, false, result.ReadAt
}

// Mark is what a workload is restarted with, and so what its new pods carry.
func (s *Shop) Mark() string { return fmt.Sprintf("%d-%s", s.Key.Generation, s.Key.Fingerprint) }

// isUnsurveyed reports whether the location has changed since its pods were last listed.
func (ro *Rollout) isUnsurveyed() bool { return ro.Oldest < ro.Generation }

func (ro *Rollout) isOld(p providers.Pod, mark string) bool {
	return p.Created.Before(ro.Since) && p.Mark != mark
}

func (ro *Rollout) hasOldPod(w providers.Workload, mark string) bool {
	return slices.ContainsFunc(w.Pods, func(p providers.Pod) bool { return ro.isOld(p, mark) })
}

// lagTimes returns when each of a workload's lagging pods was made.
func (ro *Rollout) lagTimes(w providers.Workload, mark string) (made []time.Time) {
	for _, p := range w.Pods {
		if ro.isOld(p, mark) || p.Created.Before(ro.DriftUntil) && !p.Started.Before(ro.DriftFrom) {
			made = append(made, p.Created.UTC())
		}
	}
	return made
}

// oldestFor returns the earliest generation that a pod may have, if its workload is new to the survey.
// Pods change owners, so it may have been any laggard's that had pods by then.
func (ro *Rollout) oldestFor(made time.Time) Generation {
	oldest := ro.Oldest
	for _, laggard := range ro.Laggards {
		if !made.After(laggard.Newest) {
			oldest = min(oldest, laggard.Oldest)
		}
	}
	return oldest
}

func (ro *Rollout) laggardsByName() map[string]Laggard {
	byName := map[string]Laggard{}
	for _, laggard := range ro.Laggards {
		byName[laggard.Name] = laggard
	}
	return byName
}

// surveyedAs returns a location, if a survey that began when it was seen is still the one that counts.
func (s *Shop) surveyedAs(seen *Location) *Location {
	l := s.Location(seen.Address)
	if l == nil || l.Round != seen.Round || !s.awaitsSurvey(l) || !l.Rollout.Survey.At.Equal(seen.Rollout.Survey.At) {
		return nil
	}
	return l
}

func (s *Shop) awaitsSurvey(l *Location) bool {
	return s.HasUsableKey() && l.State == LocationVerified && l.Rollout.awaits() != ""
}

// ToRestart returns those of a location's workloads that are to be restarted now. One whose restart
// was undone is not among them, since that would start a fight with whatever undid it.
func (s *Shop) ToRestart(seen *Location, workloads []providers.Workload) []providers.Workload {
	l, mark := s.surveyedAs(seen), s.Mark()
	if l == nil || !l.Restart {
		return nil
	}
	known := l.Rollout.laggardsByName()
	return filter(workloads, func(w providers.Workload) bool {
		return w.Restart != nil && w.Mark != mark && !known[w.String()].Restarted && l.Rollout.hasOldPod(w, mark)
	})
}

// A Survey is what a SurveyPods step found and did.
type Survey struct {
	Workloads []providers.Workload
	Restarts  map[string]error // by workload, for each that it tried to restart
	Err       error
}

// RecordSurvey takes the result of a SurveyPods step.
func (u *Update) RecordSurvey(seen *Location, survey Survey) {
	l := u.surveyedAs(seen)
	if l == nil {
		return
	}
	ro := l.Rollout
	if survey.Err != nil {
		ro.Problem = redact.Line(survey.Err.Error())
		ro.Survey.retry(u.now, time.Minute, 0)
		return
	}
	laggards, news := u.laggardsIn(ro, survey)
	if ro.isUnsurveyed() || !slices.Equal(laggards, ro.Laggards) {
		ro.NewsAt = u.now
	}
	ro.Laggards, ro.Oldest, ro.Problem, l.Workloads = laggards, ro.Generation, "", len(survey.Workloads)
	// The longer nothing happens, the rarer the surveys.
	ro.QuietUntil = u.now.Add(max(time.Second, min(u.now.Sub(ro.NewsAt)/8, u.settings.CheckInterval)))
	ro.Survey = Attempt{}

	r := u.CurrentRotation()
	if len(survey.Restarts) > 0 && r.State.distributing() {
		u.note(r, EntryConsumer, "restarting the workloads of %s: %s", l, ro.awaits())
	}
	if len(news) > 0 {
		u.raise(EventRotationStalled, r, "The key in %s does not reach every pod: %s.", l, few(news, "; "))
	}
}

// laggardsIn also returns what the channels have yet to hear of those that need a person.
func (u *Update) laggardsIn(ro *Rollout, survey Survey) (laggards []Laggard, news []string) {
	known, mark := ro.laggardsByName(), u.Mark()
	for _, w := range survey.Workloads {
		made := ro.lagTimes(w, mark)
		if len(made) == 0 {
			continue
		}
		laggard, lagged := known[w.String()]
		if !lagged {
			laggard.Name, laggard.Oldest = w.String(), ro.oldestFor(slices.MinFunc(made, time.Time.Compare))
		}
		laggard.Oldest, laggard.Newest = min(laggard.Oldest, ro.Oldest), slices.MaxFunc(made, time.Time.Compare)
		restartErr, tried := survey.Restarts[laggard.Name]
		rolls := w.Mark == mark || tried && restartErr == nil
		why, needsPerson := "", true
		switch {
		case restartErr != nil:
			why = "cannot be restarted: " + restartErr.Error()
		case w.Obstacle != "":
			why = w.Obstacle
		case rolls && ro.hasOldPod(w, mark):
			why, needsPerson = "is rolling out", false
		case !ro.hasOldPod(w, mark):
			why = "has a pod that may have started while the Secret had lost the key; " + w.Advice
		case laggard.Restarted && w.Restart != nil:
			why = "had its restart undone; " + w.Advice
		default:
			why, needsPerson = "has a pod from before the new key; "+w.Advice, false
		}
		laggard.Why, laggard.Restarted = redact.Line(laggard.Name+" "+why), laggard.Restarted || rolls
		if needsPerson && !laggard.Reported {
			laggard.Reported, news = true, append(news, laggard.Why)
		}
		laggards = append(laggards, laggard)
	}
	return laggards, news
}

func (u *Update) surveyPods() {
	for _, l := range u.Locations {
		l.Awaits = l.Rollout.awaits()
		if u.awaitsSurvey(l) && !u.waitUntil(later(l.Rollout.SettledAt, l.Rollout.QuietUntil)) {
			u.lease(&l.Rollout.Survey, Step{Kind: SurveyPods, Location: l})
		}
	}
}

// surveyNow cuts short the pause before a location's next survey, if it needs one.
func (l *Location) surveyNow() {
	if l.Rollout != nil {
		l.Rollout.QuietUntil = never
	}
}

// awaits says what keeps the key from being in every pod, or nothing. Those that need a person come first.
func (ro *Rollout) awaits() string {
	switch {
	case ro == nil:
		return ""
	case ro.Problem != "":
		return "its pods cannot be listed: " + ro.Problem
	case ro.isUnsurveyed():
		return "its pods have yet to be listed"
	}
	var urgent, others []string
	for _, laggard := range ro.Laggards {
		if laggard.Reported {
			urgent = append(urgent, laggard.Why)
		} else {
			others = append(others, laggard.Why)
		}
	}
	return few(append(urgent, others...), "; ")
}

// workloadsWith returns the holders of a spare key among a location's pods.
func (l *Location) workloadsWith(k *Key) (holders []Holder) {
	if l.Rollout == nil || k.Generation == 0 && !k.NeedsOrder {
		return nil // such a key was never in a store
	}
	if l.Rollout.isUnsurveyed() && l.Rollout.Oldest <= k.Generation {
		return []Holder{{Kind: HeldByLocation, Name: l.String(), Why: l.String() + ": " + l.Rollout.awaits()}}
	}
	for _, laggard := range l.Rollout.Laggards {
		if laggard.Oldest <= k.Generation {
			holders = append(holders, Holder{Kind: HeldByWorkload, Name: laggard.Name, Why: laggard.Why})
		}
	}
	return holders
}

// WorkloadWarnings says in preflight how a rotation would go for a location's workloads.
func (l *Location) WorkloadWarnings(workloads []providers.Workload, keysOverlap bool) (warnings []string) {
	var all, stuck, watched []string
	for _, w := range workloads {
		all = append(all, w.String())
		if w.Obstacle != "" {
			stuck = append(stuck, w.String()+" "+w.Obstacle)
		} else if !l.Restart || w.Restart == nil {
			watched = append(watched, w.String())
		}
	}
	if len(all) > 0 && !keysOverlap {
		warnings = append(warnings, "the old key dies when the new one is made, so the pods of "+few(all, ", ")+
			" will fail until they have rolled; to fail no request, give them the sidecar in place of the Secret")
	}
	if len(stuck) > 0 {
		warnings = append(warnings, "the new key will not reach every pod: "+few(stuck, "; "))
	}
	if len(watched) > 0 {
		warnings = append(warnings, "Keyrelay will not restart "+few(watched, ", ")+
			", and will wait until those pods have ended")
	}
	return warnings
}

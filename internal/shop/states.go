package shop

import "fmt"

// A RotationState is where a rotation stands.
//
//	preflight passes                 a key is submitted or found
//	       │                                    │
//	       ▼             a key comes            ▼        commit              every location has it
//	  awaiting_key ──────────────────────► probing ════════════► swapping ◄──────────────────────► notifying ──► done
//	    │      ▲    the vendor rejects it    │ │ │                 │  ▲        a location lacks it      │          │
//	    │      └─────────────────────────────┘ │ │                 │  │ it works again                  │          │
//	    ▼                                      │ ▼                 ▼  │                                 │          │
//	cancelled ◄────────────────────────────────┘ rejected         failed ◄──────────────────────────────┴──────────┘
//	                     with force                                           the current key is rejected
//
// Any open rotation ends as superseded when another key takes over.
type RotationState string

// The open states, in order, and then the final ones.
const (
	AwaitingKey RotationState = "awaiting_key"
	Probing     RotationState = "probing"
	Swapping    RotationState = "swapping"
	Notifying   RotationState = "notifying"

	Done       RotationState = "done"
	Rejected   RotationState = "rejected"
	Failed     RotationState = "failed"
	Superseded RotationState = "superseded"
	Cancelled  RotationState = "cancelled"
)

// rotationMoves lists every way from one state of a rotation to another, with its cause.
var rotationMoves = map[RotationState]map[RotationState]string{
	AwaitingKey: {
		Probing:    "a key is saved",
		Cancelled:  "a person cancels it, or the dead key that opened it works again",
		Superseded: "the key of another rotation is committed",
	},
	Probing: {
		Swapping:    "the vendor accepts the key, or it is forced: the commit",
		Rejected:    "the vendor rejects the key",
		AwaitingKey: "the vendor rejects the key, and the rotation was opened before the key came",
		Superseded:  "a key that was submitted later is current, and works",
		Cancelled:   "an admin cancels it with force",
	},
	Swapping: {
		Notifying:  "every location has the key",
		Failed:     "the vendor rejects the key after the commit",
		Superseded: "a newer key is committed",
	},
	Notifying: {
		Swapping:   "a location lacks the key again",
		Done:       "the key has been probed once more, and no consumer is waited for",
		Failed:     "the vendor rejects the key after the commit",
		Superseded: "a newer key is committed",
	},
	Done: {
		Failed: "the first verdict on a forced key is a rejection",
	},
	Failed: {
		Swapping: "the vendor accepts the key again",
	},
}

// Open reports whether a rotation in this state has yet to end.
func (s RotationState) Open() bool { return s == AwaitingKey || s == Probing || s.distributing() }

// distributing reports whether the key is current, and on its way to locations and consumers.
func (s RotationState) distributing() bool { return s == Swapping || s == Notifying }

// A KeyStatus is what is known of whether a key works. It is both the verdict of one
// probe and the state of a shop's current key, which moves like this:
//
//	        commit                 a rejection, confirmed
//	none ───────────► accepted ───────────────────────────► rejected
//	  │                ▲    │  ◄───────────────────────────   ▲  │
//	  │       accepted │    │     accepted, or a commit       │  │
//	  │                │    ▼ forced commit          rejected │  │ forced commit
//	  └─────────────► unknown ────────────────────────────────┘  │
//	   forced commit       ▲─────────────────────────────────────┘
type KeyStatus string

// The statuses. No probe returns KeyNone.
const (
	KeyNone     KeyStatus = "none"
	KeyAccepted KeyStatus = "accepted"
	KeyRejected KeyStatus = "rejected"
	KeyUnknown  KeyStatus = "unknown"
)

// keyMoves lists every way from one status of a shop's key to another, with its cause.
// A probe with no verdict changes nothing.
var keyMoves = map[KeyStatus]map[KeyStatus]string{
	KeyNone: {
		KeyAccepted: "the first key is committed",
		KeyUnknown:  "the first key is forced",
	},
	KeyAccepted: {
		KeyRejected: "the vendor rejects the key twice in a row",
		KeyUnknown:  "a new key is forced",
	},
	KeyUnknown: {
		KeyAccepted: "the vendor accepts the forced key, or a new key is committed",
		KeyRejected: "the vendor rejects the forced key",
	},
	KeyRejected: {
		KeyAccepted: "the key works again, or a new key is committed",
		KeyUnknown:  "a new key is forced",
	},
}

func (r *Rotation) moveTo(state RotationState) { move(rotationMoves, &r.State, state) }

func (u *Update) moveKeyTo(status KeyStatus) { move(keyMoves, &u.Key.Status, status) }

// move is the only way in which either state changes. A move that its table lacks is a
// bug, and the panic rolls the transaction back before anything is stored.
func move[State ~string](allowed map[State]map[State]string, state *State, to State) {
	if *state != to && allowed[*state][to] == "" {
		panic(fmt.Sprintf("shop: no transition from %s to %s", *state, to))
	}
	*state = to
}

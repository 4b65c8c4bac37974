package rotation_test

import (
	"regexp"
	"strings"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/server/view"
	"github.com/keyrelay/keyrelay/internal/shop"
)

type agentState string

const (
	agentRuns    agentState = "runs"
	agentBroken  agentState = "cannot take a key"
	agentSilent  agentState = "runs, and cannot reach the server"
	agentStopped agentState = "has stopped cleanly"
)

var agentStates = []agentState{agentRuns, agentBroken, agentSilent, agentStopped}

// A model is a world with two consumers, and what is really so of them: "app" is an
// agent, and "hook" is told by webhook.
type model struct {
	*world
	last   apikey.Key // the last that was made for the shop
	misled bool       // the vendor has given false 401s

	agent   agentState
	by      shop.Caller // the agent's token
	revoked bool
	ack     shop.Ack // the agent's last
	heardAt time.Time
	left    bool                        // the server heard it stop
	taken   map[apikey.Fingerprint]bool // by the agent, at some time
}

func newModel(w *world) *model {
	m := &model{world: w, last: w.rotate(), agent: agentRuns, by: w.token(0), taken: map[apikey.Fingerprint]bool{}}
	m.ack = w.join(m.by, m.last)
	m.beat()
	w.consumer("hook", "https://hook.example", "")
	m.last = w.rotate()
	m.live(time.Second, time.Second)
	return m
}

func (m *model) tokenWorks() bool {
	return !m.revoked && (m.by.ExpiresAt.IsZero() || m.now().Before(m.by.ExpiresAt))
}

// changeToken revokes the agent's token if it works, and otherwise gives it a new one.
func (m *model) changeToken(life time.Duration) {
	if m.tokenWorks() {
		m.revoke(m.by)
		m.revoked = true
		return
	}
	m.by, m.revoked = m.token(life), false
	m.setAgent(agentRuns)
}

func (m *model) setAgent(state agentState) {
	if state == agentStopped && m.tokenWorks() && m.agent == agentRuns {
		leaving := m.ack
		leaving.Leaving = true
		m.must(m.tell(m.by, leaving))
		m.left = true
	}
	m.agent = state
	m.beat()
}

// beat does what a running agent does each minute.
func (m *model) beat() {
	if !m.tokenWorks() || m.agent == agentSilent || m.agent == agentStopped {
		return
	}
	m.ack.Problem = ""
	if m.agent == agentBroken {
		m.ack.Problem = "the disk is full"
	} else if key, _, err := m.Key(background, acme, ""); err == nil {
		m.ack.Fingerprint = key.Fingerprint()
		m.taken[key.Fingerprint()] = true
	}
	m.must(m.tell(m.by, m.ack))
	m.heardAt, m.left = m.now(), false
}

// live lets time pass, in which checks fall due, the agent beats and the queue is worked.
func (m *model) live(total, step time.Duration) {
	for ; total > 0; total -= step {
		m.waitWithChecks(step, step)
		m.beat()
		m.deliver()
	}
}

// outlastTheQueue lets so much time pass that the queue gives up what it has.
func (m *model) outlastTheQueue() {
	m.Idle()
	m.pending = nil
	m.live(4*day, 4*day)
}

func (m *model) status() (client.Shop, client.Rotation) {
	m.Idle()
	s := m.shop()
	current, err := m.db.Rotation(background, s.Key.Rotation)
	m.must(err)
	return view.Shop(s, m.now()), view.Rotation(current)
}

// wantTruth checks that whatever is called verified, confirmed or done is so, and that
// the agent is named if it might not get the next key.
func (m *model) wantTruth() {
	status, current := m.status()
	for i, s := range []*store{m.a, m.b} {
		if key, untouched := s.lastGiven(); status.Locations[i].State == client.LocationVerified && untouched && key.Fingerprint() != status.Fingerprint {
			m.t.Fatalf("truth: store %d is verified, and has key %s", i, key.Fingerprint())
		}
	}
	has := map[string]bool{"app": m.ack.Fingerprint == status.Fingerprint && m.ack.Problem == "", "hook": m.received[status.Fingerprint]}
	had := map[string]bool{"app": m.taken[status.Fingerprint], "hook": m.received[status.Fingerprint]}
	inTrouble := !m.tokenWorks() || m.ack.Problem != "" || !m.left && m.now().Sub(m.heardAt) >= 2*time.Minute
	for _, c := range status.Consumers {
		switch {
		case c.State == client.ConsumerConfirmed && !has[c.Name]:
			m.t.Fatalf("truth: %s is confirmed, and lacks the key", c.Name)
		case strings.Contains(current.Message, "every consumer") && !had[c.Name]:
			m.t.Fatalf("truth: %s never had the key, and the rotation says %q", c.Name, current.Message)
		case c.Name == "app" && inTrouble != (c.Error != ""):
			m.t.Fatalf("truth: the agent %s, its token works: %t, and its error is %q", m.agent, m.tokenWorks(), c.Error)
		}
	}
}

// heal mends all that mends without a person. A dead token, a silent agent and a key with
// no verdict stay as they are.
func (m *model) heal() {
	m.Idle()
	m.vendor.setDown(false)
	m.vendor.setStrays(0)
	m.a.setDown(false)
	m.b.setDown(false)
	m.receiverDown.Store(false)
	if m.agent == agentBroken {
		m.setAgent(agentRuns)
	}
	m.live(8*time.Minute, time.Minute)
	// Two false 401s in a row are a rejection. Whoever was told of it sends the key again.
	if m.misled && m.shop().Key.Fingerprint != m.last.Fingerprint() {
		m.submit(m.last)
		m.live(time.Minute, time.Minute)
	}
}

var namedCommand = regexp.MustCompile(`"keyrelay ([^"]+)"`)

// wantProgress runs the commands that the status names, and nothing else, until the shop
// has settled.
func (m *model) wantProgress() {
	for range 100 {
		complaint := unsettled(m.status())
		if complaint == "" {
			return
		}
		command := namedCommand.FindStringSubmatch(complaint)
		if command == nil {
			m.t.Fatalf("progress: no command is named in %q", complaint)
		}
		m.run(strings.Fields(command[1]))
		m.live(time.Second, time.Second)
	}
	m.t.Fatalf("progress: the commands do not settle %q", unsettled(m.status()))
}

func unsettled(status client.Shop, current client.Rotation) string {
	if len(status.OpenRotations) > 0 {
		return status.OpenRotations[0].Message
	}
	for _, c := range status.Consumers {
		if c.Error != "" || c.State != client.ConsumerConfirmed && c.State != client.ConsumerGone {
			return "consumer " + c.Name + " is " + string(c.State) + ": " + c.Error
		}
	}
	if current.State != client.Done {
		return current.Message
	}
	return ""
}

// run does what a command would. "keyrelay rotate" is not among them: the shop's last key
// works, so asking for another would be a false alarm.
func (m *model) run(argv []string) {
	switch argv[0] {
	case "cancel":
		m.drop(shop.RotationID(argv[len(argv)-1]))
	case "token":
		m.changeToken(0)
	case "consumer":
		m.must(m.DeleteConsumer(background, acme, admin, shop.ConsumerName(argv[3])))
	default:
		m.t.Fatalf("progress: the status asks for %q, which is not needed", argv)
	}
}

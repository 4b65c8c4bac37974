//go:build unix

package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/demo/sandbox"
)

func (b *bed) wantNoShop() {
	b.Helper()
	for s, err := range b.Shops(b.Context()) {
		b.must(err)
		b.Errorf("shop %s was left behind", s.Name)
	}
}

func TestAddGoesFromAKeyToAShopThatRotatesByItself(t *testing.T) {
	b := newBed(t)
	h := b.newHub(quirks{})
	b.start()
	key := h.byHand("mail")
	p := b.withText("\ufeff# Mail\r\nHUB_KEY='"+key.Reveal()+"'\r\n", "add", acme, "--vendor", "Hub", "--location", "aws:acme", "--every", "30d").exits(0)
	p.says(`(?s)Added acme: hub, account bot.*aws:acme is verified.*due at .* \(every 30d\).*makes each new key at hub by itself.*Only a rotation shows.*revokes the old key.*run --intercept --shop acme`)
	want(b, "the store has it", b.aws.Get(acme) == key.Reveal(), true)
	want(b, "keys made", h.count("^POST"), 0)

	b.skew.Store(int64(31 * 24 * time.Hour))
	b.eventually("the rotation", func() bool { return h.scopesOf(key) == "" && h.live() == 1 })
	b.withText(key.Reveal(), "add", acme, "--vendor", "hub").exits(1).says(`exists.*keyrelay rotate acme`)
}

func TestAddLeavesNothingBehindWhenItIsRefused(t *testing.T) {
	b := newBed(t)
	b.database = "" // for the local store
	b.start()
	dead, key := b.vendor.Rotate(shopID).Reveal(), b.vendor.Rotate(shopID).Reveal()
	b.aws.Put("taken", "somebody's password")
	b.aws.Put("dead", dead)
	for _, c := range []struct {
		key, flags string
		code       int
		says       string
	}{
		{dead, "", 3, "rejects the key"},
		{key[:20], "", 3, "17 characters"},
		{"", "", 2, "no key was given"},
		{key + "\n" + dead, "", 3, "two different keys"},
		{strings.Repeat(" ", 64<<10) + key, "--key-file -", 3, "larger than the limit"},
		{key, "--location aws:dead", 3, "found in the locations; --key-file"},
		{key, "--shop-id shop_other", 3, "that of shop_a"},
		{key, "--location aws:taken", 1, "could not be rotated: aws:taken"},
		{key, "--location nowhere:x", 1, "not in the server's configuration"},
		{key, "--location aws", 2, "STORE:PATH"},
		{key, "--every 90", 1, "schedule"},
		{key, "--every=", 2, "--every is blank"},
		{key, "--vendor gitae", 2, "must be one of .*gitea"},
		{key, "--vendor gitea", 1, "no usual address"},
	} {
		b.withText(c.key, append([]string{"add", acme, "--vendor", "neuroon"}, strings.Fields(c.flags)...)...).exits(c.code).says(c.says)
	}
	b.withText(key, "add", acme).exits(2).says("--vendor must be one of .*neuroon")
	b.keyrelay("add").exits(2).says(`the form is "keyrelay add SHOP --vendor VENDOR"`)
	b.vendorDown.Store(true)
	b.withText(key, "add", acme, "--vendor", "neuroon").exits(1).says(`(?s)no verdict.*Nothing was added`)
	b.vendorDown.Store(false)
	b.wantReply(b.raw(b.as("operator", client.RoleOperator), "POST", "/v1/shops/acme", `{"key": "`+key+`"}`), 403, "")
	b.wantReply(b.raw(b.Client, "POST", "/v1/shops/acme", `{"key": ""}`), 422, "")
	b.wantNoShop()
	want(b, "writes to the stores", b.writes(), 0)
}

func TestOfTwoAddsWithOneKeyTheSecondFindsTheFirstsShop(t *testing.T) {
	b := newBed(t)
	h := b.newHub(quirks{})
	b.start()
	both := func(names ...string) (codes []client.Code) {
		key, results := h.byHand("mail"), make(chan client.Code)
		for _, name := range names {
			spec := client.ShopSpec{Vendor: "hub", Locations: []client.LocationSpec{{Store: "aws", Path: name}}}
			go func() {
				_, err := b.Add(b.Context(), name, client.AddOptions{ShopSpec: spec, Key: key})
				results <- client.CodeOf(err)
			}()
		}
		return slices.Sorted(slices.Values([]client.Code{<-results, <-results}))
	}
	want(b, "one shop twice", fmt.Sprint(both(acme, acme)), "[ ]")
	want(b, "two shops", fmt.Sprint(both("one", "two")), "[ key_rejected]")
	want(b, "only one of them has the key", b.aws.Get("one") != b.aws.Get("two"), true)
	want(b, "the refused shop had a rotation", strings.Contains(b.seen.String(), "the key is that of the shop"), false)
	b.withText(b.aws.Get(acme), "add", acme, "--vendor", "hub", "--location", "aws:other", "--key-file", "-").exits(1).says("exists")
}

func TestAddLeavesAloneTheKeysThatOthersUse(t *testing.T) {
	b := newBed(t)
	h := b.newHub(quirks{})
	var calls atomic.Int64
	elsewhere := b.listen(func(http.ResponseWriter, *http.Request) { calls.Add(1) })
	b.environments += fmt.Sprintf("  elsewhere: {vendor: hub, url: %q}\n", elsewhere)
	h.start()
	b.keyrelay("add", "twin", "--environment", "elsewhere", "--location", "aws:acme").exits(1).says("in use by shop acme")
	want(b, "calls to another host", calls.Load(), 0)

	inUse, key := h.byHand("mail", "billing"), h.byHand("mail").Reveal()
	b.aws.Put("app", inUse.Reveal())
	add := []string{"add", "app", "--vendor", "hub", "--location", "aws:app", "--key-file", "-"}
	b.withText(key, add...).exits(1).says("aws:app holds another key")
	h.kill(inUse)
	b.withText(key, add...).exits(0)
}

func TestAddSaysWhatADeletedShopHasLeftInTheLocalStore(t *testing.T) {
	b := newBed(t)
	b.database = ""
	h := b.newHub(quirks{})
	b.start()
	for _, says := range []string{"Added", "orphaned key.*found in local:acme"} {
		b.withText(h.byHand("mail").Reveal(), "add", acme, "--vendor", "hub").exits(0).says(says)
		b.must(b.DeleteShop(b.Context(), acme, false))
	}
	b.withText(b.vendor.Rotate(shopID).Reveal(), "add", acme, "--vendor", "neuroon").exits(1).says("a shop that was deleted")
}

func TestAddDoesNotTakeAGatewaysErrorForARefusal(t *testing.T) {
	b := newBed(t)
	b.start()
	proxy := httputil.NewSingleHostReverseProxy(get(url.Parse(b.Addr))(b))
	proxy.ModifyResponse = func(r *http.Response) error {
		if r.StatusCode == http.StatusCreated {
			return io.ErrUnexpectedEOF
		}
		return nil
	}
	key := b.file("key", b.vendor.Rotate(shopID).Reveal())
	add := []string{"keyrelay", "add", acme, "--vendor", "neuroon", "--location", "aws:acme", "--key-file", key, "--yaml"}
	b.spawn([]string{"KEYRELAY_ADDR=" + b.listen(proxy.ServeHTTP)}, add...).exits(1).says("whether the shop was added")
	b.spawn(nil, add...).exits(0).says("shop_id: shop_a")
}

func TestAddTakesTheKeyFromALocationAndPrintsWhatApplyTakes(t *testing.T) {
	b := newBed(t)
	b.start()
	key := b.vendor.Rotate(shopID)
	b.vault.Put("shops/acme", `{"token": "`+key.Reveal()+`", "other": "kept"}`)
	file := b.file("shops.yaml", "")
	b.spawn(nil, "sh", "-c", `keyrelay add acme --vendor neuroon --location vault:shops/acme#token --location aws:acme --yaml > "$0"`, file).
		exits(0).says(`(?s)A person makes each new key.*nobody gets a reminder.*old key dies`)
	want(b, "the other store has it", b.aws.Get(acme) == key.Reveal(), true)
	b.keyrelay("apply", "-f", file, "--dry-run").exits(0).says("acme: unchanged")
}

func TestAddAsksAtATerminalForWhatIsMissing(t *testing.T) {
	b := newBed(t)
	b.vendor = sandbox.New(sandbox.Options{NoRateLimits: true, NoShopID: true})
	b.start()
	dead, key := b.vendor.Rotate(shopID), b.vendor.Rotate(shopID)
	p, keyboard := b.atTerminal(nil, "keyrelay", "add", acme, "--location", "aws:acme")
	for _, step := range [][2]string{
		{`Vendor: $`, "neuron\n"}, {`(?s)neuron.*Vendor: $`, "neuroon\n"}, {`key \(hidden\): $`, dead.Reveal()}, {`(?s)rejects the key.*\(hidden\): $`, key.Reveal()}, {`Account: $`, shopID + "\n"},
	} {
		p.says(step[0])
		get(keyboard.WriteString(step[1]))(b)
	}
	p.exits(0).says("Added acme: Neuroon, account shop_a")
}

func TestAddLeavesTheTerminalAloneIfNothingIsMissing(t *testing.T) {
	b := newBed(t)
	b.start()
	dead, key := b.file("dead", b.vendor.Rotate(shopID).Reveal()), b.file("key", b.vendor.Rotate(shopID).Reveal())
	// A job in the background is stopped if it touches the terminal.
	const script = `for key; do keyrelay add acme --vendor neuroon --location aws:acme --key-file "$key" & wait $!; echo "status $?"; done`
	p, _ := b.atTerminal(nil, "sh", "-mc", script, "sh", dead, key)
	p.exits(0).says(`(?s)status 3.*status 0`)
}

func TestAddPromisesNoCallThatTheVendorWouldRefuse(t *testing.T) {
	b := newBed(t)
	h := b.newHub(quirks{guarded: true})
	b.start()
	add := func(name string, flags ...string) *program {
		return b.withText(h.byHand("mail").Reveal(), append([]string{"add", name, "--vendor", "hub", "--location", "aws:" + name}, flags...)...)
	}
	add(acme).exits(1).says("cannot make its keys at hub.*create.credential.*--issuer none")
	b.wantNoShop()
	want(b, "writes to the stores", b.writes(), 0)
	add(acme, "--issuer", "none", "--every", "never").exits(0).says(`(?s)no schedule.*A person makes.*have to revoke each old key`)
}

func TestAddListsOnceAndForeseesAKeysExpiryAndRevocation(t *testing.T) {
	for profile, warns := range map[string]bool{
		"list: {path: /keys, id: id, ends_with: secret, rights: scopes}":                   false,
		`create: {path: /keys, body: "{}", key: secret, id: id, credential: {shop: acme}}`: true,
	} {
		t.Run(profile[:4], func(t *testing.T) {
			b := newBed(t)
			h := b.newHub(quirks{}, profile, "probe: {path: /me, account: login, expires: until, rejected: {status: 401, json: {error: dead}}}")
			b.start()
			spec := client.ShopSpec{Vendor: "hub", Locations: threeStores, Schedule: &client.Schedule{Every: "90d"}}
			added := get(b.Add(b.Context(), acme, client.AddOptions{ShopSpec: spec, Key: h.byHand("mail")}))(b)
			b.wantText(added.Outlook[0], "since the key expires")
			want(b, "lists", h.count("^GET /keys"), 1)
			want(b, "a warning", strings.Contains(fmt.Sprint(added.Warnings), "a person will have to revoke it"), warns)
		})
	}
}

func TestAPauseChangesNothingElseOfASchedule(t *testing.T) {
	b, _ := started(t)
	get(b.PutShop(b.Context(), acme, client.ShopSpec{ShopID: shopID, Locations: threeStores, Schedule: &client.Schedule{Every: "2h"}}))(b)
	b.skew.Store(int64(3 * time.Hour))
	b.eventually("the rotation that is due", func() bool { return len(b.status().OpenRotations) == 1 })
	b.keyrelay("cancel", acme).exits(0)
	next := *b.status().NextRotationAt
	b.extra = "min_rotation_interval: 1d\n"
	b.restart()
	admin := b.browser(b.Client)
	for _, pause := range []string{"true", "false"} {
		b.wantReply(admin.send("POST", "/shops/acme/schedule", url.Values{"pause": {pause}}), 303, "")
	}
	want(b, "the turn after the one that was skipped", *b.status().NextRotationAt, next)
}

func TestAKeyIsShownAsCurrentUntilItsSuccessorsCommit(t *testing.T) {
	b, _ := started(t)
	b.vendorDown.Store(true)
	r := b.submit(b.vendor.Rotate(shopID), 0)
	b.skew.Store(int64(time.Hour))
	b.vendorDown.Store(false)
	b.awaitDone(r.ID)
	b.wantReply(b.browser(b.Client).send("GET", "/shops/acme", nil), 200, " to "+b.status().KeyChangedAt.UTC().Format(time.DateTime))
}

func TestTheConsoleAddsAShopAndChangesItsScheduleUnderThePolicies(t *testing.T) {
	b := newBed(t)
	b.start()
	admin, operator := b.browser(b.Client), b.browser(b.as("operator", client.RoleOperator))
	dead, key := b.vendor.Rotate(shopID), b.vendor.Rotate(shopID)
	form := func(name, value string) url.Values {
		form := url.Values{"name": {acme}, "environment": {"production"}, "key": {key.Reveal()}, "every": {"90d"}, "locations": {"aws:acme\r\n"}}
		form.Set(name, value)
		return form
	}
	page := b.wantReply(admin.send("GET", "/add", nil), 200, "SendGrid (sendgrid)")
	want(b, "a script could run beside the key", strings.Contains(page.Header.Get("Content-Security-Policy")+page.body, "script"), false)
	b.wantReply(operator.send("POST", "/add", form("name", acme)), 403, "NOT saved")
	b.wantReply(admin.send("POST", "/add", form("key", dead.Reveal())), 422, "rejects the key")
	b.wantReply(admin.send("POST", "/add", form("environment", "")), 422, "choose one")
	for _, field := range []string{"name", "account", "locations", "every"} { // the bed searches each page for the key
		b.wantReply(admin.send("POST", "/add", form(field, key.Reveal())), 422, "Nothing was added")
	}
	b.wantNoShop()
	for range 2 { // as after a double click
		b.wantReply(admin.send("POST", "/add", form("name", acme)), 201, "Held by aws:acme")
	}

	const path = "/shops/acme/schedule"
	b.wantReply(operator.send("POST", path, url.Values{"pause": {"true"}}), 403, "")
	b.wantReply(admin.send("POST", path, url.Values{"every": {"1s"}, "shown_every": {"90d"}}), 422, "min_rotation_interval")
	b.wantReply(admin.send("POST", path, url.Values{"pause": {"true"}, "every": {"ignored"}}), 303, "")
	b.wantReply(admin.send("POST", path, url.Values{"every": {"30d"}, "shown_every": {"90d"}}), 303, "")
	b.wantReply(admin.send("POST", path, url.Values{"every": {"60d"}, "shown_every": {"90d"}}), 409, `name="shown_every" value="30d"`)
	b.skew.Store(int64(31 * 24 * time.Hour))
	s := b.status()
	want(b, "the schedule", *s.Schedule, client.Schedule{Every: "30d", Paused: true})
	want(b, "a rotation is due", s.NextRotationAt != nil, false)
	b.wantReply(b.browser(b.Client).send("POST", path, url.Values{"pause": {"false"}}), 303, "")
	b.eventually("the rotation that is due", func() bool { return len(b.status().OpenRotations) == 1 })
}

func TestAShopIsAddedPausedAndRidOfAnEarlierKeyInChromium(t *testing.T) {
	needsProgram(t, "chromium")
	b := newBed(t)
	h := b.newHub(quirks{}, "title: Hub", `revoke: {path: "/keys/{id}", after: 1h}`)
	b.start()
	first, tab := h.byHand("mail"), b.chromium()
	press := func(selector, keys string) { tab.tabTo(selector); tab.do(chromedp.KeyEvent(keys)) }

	tab.do(chromedp.Navigate(b.Addr))
	tab.focused("#token")
	press("#token", b.Token+kb.Enter)
	tab.shows("No shops yet")
	press(`a[href="/add"]`, kb.Enter)
	tab.focused("#name")
	press("#name", acme)
	press("#environment", "Hub")
	press("#key", first.Reveal())
	press("#locations", "aws:acme")
	tab.look("add")
	press(".sheet button", kb.Enter)
	tab.shows("Keyrelay makes each new key at Hub by itself")
	press(`input[name="every"]`, "30d"+kb.Enter)
	tab.shows("(every 30d)")
	press(`button[name="pause"]`, kb.Enter)
	tab.shows("The schedule is paused")

	b.must(b.Confirm(b.Context(), acme, "newsletter", client.Ack{Instance: "sender", Fingerprint: first.Fingerprint()}))
	get(b.Rotate(b.Context(), acme, client.RotateOptions{}))(b)
	b.eventually("the new key", func() bool {
		s := b.status()
		return s.Generation == 2 && s.Locations[0].State == client.LocationVerified
	})
	tab.do(chromedp.Navigate(b.Addr + "/shops/acme"))
	tab.shows("Held by newsletter/sender")
	tab.look("keys")
	b.must(b.Confirm(b.Context(), acme, "newsletter", client.Ack{Instance: "sender", Fingerprint: b.status().Fingerprint}))
	b.eventually("the rotation's end", func() bool { return len(b.status().OpenRotations) == 0 })
	tab.do(chromedp.Navigate(b.Addr))
	tab.shows("1 to look at")
	tab.look("earlier")
	press(`a[href="/shops/acme"]`, kb.Enter)
	tab.shows("Revoke now")
	press(".keys button", kb.Enter)
	tab.shows(">dead<")
	want(b, "keys at the vendor", h.live(), 1)
}

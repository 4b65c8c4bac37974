package client

import (
	"context"
	"fmt"
	"iter"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/redact"
)

// PutShop registers a shop, or changes it.
func (c *Client) PutShop(ctx context.Context, shop string, spec ShopSpec) (*Shop, error) {
	return call[Shop](ctx, c, request{method: http.MethodPut, path: path("shops", shop), body: encode(spec)})
}

// ShopSpecs are several shops by name, as in the file that "keyrelay apply" takes.
type ShopSpecs struct {
	Shops map[string]ShopSpec `json:"shops"`
}

// A Plan says what PutShop would do with one shop.
type Plan struct {
	Shop    string   `json:"shop"`
	New     bool     `json:"new"`
	Changes []string `json:"changes,omitempty" doc:"To a shop that exists, for people."`
	Error   string   `json:"error,omitempty" doc:"Why it would be refused."`
	Field   string   `json:"field,omitempty" doc:"The entry at fault."`
}

// PlanShops says what PutShop would do with each shop, in the order of their names. It changes nothing.
func (c *Client) PlanShops(ctx context.Context, specs ShopSpecs) (*Page[Plan], error) {
	return call[Page[Plan]](ctx, c, request{method: http.MethodPost, path: path("plan"), body: encode(specs), wait: time.Minute})
}

// Shop returns a shop.
func (c *Client) Shop(ctx context.Context, shop string) (*Shop, error) {
	return call[Shop](ctx, c, request{method: http.MethodGet, path: path("shops", shop)})
}

// Shops lists the shops that the caller may see, by name.
func (c *Client) Shops(ctx context.Context) iter.Seq2[Shop, error] {
	return list[Shop](ctx, c, path("shops"), url.Values{})
}

// Environments lists the server's environments.
func (c *Client) Environments(ctx context.Context) iter.Seq2[Environment, error] {
	return list[Environment](ctx, c, path("environments"), url.Values{})
}

// AllEnvironments is Environments, and also lists those that profiles bring and no shop uses yet.
func (c *Client) AllEnvironments(ctx context.Context) iter.Seq2[Environment, error] {
	return list[Environment](ctx, c, path("environments"), url.Values{"hosted": {"true"}})
}

// DeleteShop forgets a shop and leaves its stores alone. Unless forced, it is
// refused while that would lose a key.
func (c *Client) DeleteShop(ctx context.Context, shop string, force bool) error {
	return do(ctx, c, request{method: http.MethodDelete, path: path("shops", shop), query: url.Values{"force": {strconv.FormatBool(force)}}})
}

// Check has a shop's key probed and its locations reconciled.
func (c *Client) Check(ctx context.Context, shop string) (*Shop, error) {
	return c.check(ctx, shop, "")
}

// check names the key that is failing, if one is, so that the server can answer
// a whole fleet with one probe.
func (c *Client) check(ctx context.Context, shop string, failing apikey.Fingerprint) (*Shop, error) {
	return call[Shop](ctx, c, request{method: http.MethodPost, path: path("shops", shop, "check"), query: url.Values{"failing": {string(failing)}}})
}

// Add registers a new shop with its first key. If it returns a [Problem] other than [CodeUnavailable] or
// [CodeInternal], nothing was added. A call with a key may be repeated.
func (c *Client) Add(ctx context.Context, shop string, options AddOptions) (*Added, error) {
	body := encode(struct {
		ShopSpec
		ByHand bool   `json:"by_hand,omitempty"`
		Key    string `json:"key,omitempty"`
	}{options.ShopSpec, options.ByHand, options.Key.Reveal()})
	return call[Added](ctx, c, request{method: http.MethodPost, path: path("shops", shop), body: body, wait: time.Minute})
}

// RotateOptions describe a rotation.
type RotateOptions struct {
	// Key is the new key. Without it, preflight runs and a rotation is opened.
	Key    apikey.Key
	Reason string
	// Force overrides an unknown verdict or a failed preflight.
	Force bool
	// Leaked has the old key revoked at once, whoever still uses it. The rotation is
	// then done only when the vendor rejects that key.
	Leaked bool
	// AcceptRights takes a key that differs from the old in what it may do. Without a
	// Key, it has a rotation go on that was stopped for that.
	AcceptRights bool
	// Wait is how long to wait for the rotation to end. With none, the call
	// returns as soon as the key is durable.
	Wait time.Duration
}

// Rotate submits a key, or opens a rotation.
func (c *Client) Rotate(ctx context.Context, shop string, options RotateOptions) (*Rotation, error) {
	body := encode(struct {
		Key    string `json:"key,omitempty"`
		Reason string `json:"reason,omitempty"`
		Force  bool   `json:"force,omitempty"`
		Leaked bool   `json:"leaked,omitempty"`
		Accept bool   `json:"accept_rights,omitempty"`
	}{options.Key.Reveal(), options.Reason, options.Force, options.Leaked, options.AcceptRights})
	return call[Rotation](ctx, c, request{
		method: http.MethodPost, path: path("shops", shop, "rotations"), body: body,
		query: url.Values{"wait": {options.Wait.String()}}, wait: options.Wait,
	})
}

// Rotation returns a rotation.
func (c *Client) Rotation(ctx context.Context, id string) (*Rotation, error) {
	return call[Rotation](ctx, c, request{method: http.MethodGet, path: path("rotations", id)})
}

// AwaitRotation returns a rotation once its timeline has more than seen entries,
// it has ended, or wait has passed.
func (c *Client) AwaitRotation(ctx context.Context, id string, seen int, wait time.Duration) (*Rotation, error) {
	query := url.Values{"seen": {strconv.Itoa(seen)}, "wait": {wait.String()}}
	return call[Rotation](ctx, c, request{method: http.MethodGet, path: path("rotations", id), query: query, wait: wait})
}

// Rotations lists a shop's rotations, newest first.
func (c *Client) Rotations(ctx context.Context, shop string) iter.Seq2[Rotation, error] {
	return list[Rotation](ctx, c, path("shops", shop, "rotations"), url.Values{})
}

// CancelRotation ends a rotation that is awaiting a key.
func (c *Client) CancelRotation(ctx context.Context, id string) (*Rotation, error) {
	return call[Rotation](ctx, c, request{method: http.MethodPost, path: path("rotations", id, "cancel")})
}

// ForceCancelRotation is CancelRotation, but also ends a rotation whose key awaits
// a verdict. That key is dropped. It is for admins.
func (c *Client) ForceCancelRotation(ctx context.Context, id string) (*Rotation, error) {
	return call[Rotation](ctx, c, request{method: http.MethodPost, path: path("rotations", id, "cancel"), query: url.Values{"force": {"true"}}})
}

// SkipRotation cancels the scheduled rotation that is due, even if it has not opened
// because preflight fails.
func (c *Client) SkipRotation(ctx context.Context, shop string) (*Rotation, error) {
	return call[Rotation](ctx, c, request{method: http.MethodPost, path: path("shops", shop, "skip")})
}

// Key returns a shop's current key.
func (c *Client) Key(ctx context.Context, shop string) (*Credential, error) {
	return c.credential(ctx, request{method: http.MethodGet, path: path("shops", shop, "key")})
}

// AwaitKey returns a shop's key once it is not the known one. It returns nil,
// and no error, if wait passes first.
func (c *Client) AwaitKey(ctx context.Context, shop string, known apikey.Fingerprint, wait time.Duration) (*Credential, error) {
	query := url.Values{"known": {string(known)}, "wait": {wait.String()}}
	return c.credential(ctx, request{method: http.MethodGet, path: path("shops", shop, "key"), query: query, wait: wait})
}

func (c *Client) credential(ctx context.Context, r request) (*Credential, error) {
	reply, err := call[revealed](ctx, c, r)
	if reply == nil {
		return nil, err
	}
	credential := reply.concealed()
	if credential.Key.IsZero() {
		return nil, fmt.Errorf("the reply of %s holds no key; check the address", c.Addr)
	}
	return &credential, nil
}

// revealed is a Credential as it is sent or cached.
type revealed struct {
	Credential
	Key string `json:"key"`
}

func (r revealed) concealed() Credential {
	r.Credential.Key = apikey.Word(r.Key)
	redact.Learn(r.Credential.Vendor().Key)
	r.Credential.Key.Conceal()
	return r.Credential
}

// KeyHistory returns the fingerprints of a shop's keys.
func (c *Client) KeyHistory(ctx context.Context, shop string) (*KeyHistory, error) {
	return call[KeyHistory](ctx, c, request{method: http.MethodGet, path: path("shops", shop, "key", "history")})
}

// PutConsumer registers a consumer, or changes it.
func (c *Client) PutConsumer(ctx context.Context, shop, name string, spec ConsumerSpec) (*Consumer, error) {
	return call[Consumer](ctx, c, request{method: http.MethodPut, path: path("shops", shop, "consumers", name), body: encode(spec)})
}

// DeleteConsumer removes a consumer.
func (c *Client) DeleteConsumer(ctx context.Context, shop, name string) error {
	return do(ctx, c, request{method: http.MethodDelete, path: path("shops", shop, "consumers", name)})
}

// Ack says which key a registered consumer uses.
func (c *Client) Ack(ctx context.Context, shop, name string, ack Ack) error {
	return do(ctx, c, request{method: http.MethodPost, path: path("shops", shop, "consumers", name, "ack"), body: encode(ack)})
}

// Turn asks whether an instance of a consumer may restart for the current key.
func (c *Client) Turn(ctx context.Context, shop, consumer, instance string) (*Turn, error) {
	query := url.Values{"instance": {instance}}
	return call[Turn](ctx, c, request{method: http.MethodGet, path: path("shops", shop, "consumers", consumer, "turn"), query: query})
}

// Confirm is Ack, and registers the consumer first if it is not known.
func (c *Client) Confirm(ctx context.Context, shop, consumer string, ack Ack) error {
	err := c.Ack(ctx, shop, consumer, ack)
	if CodeOf(err) == CodeInvalid && (ack.Ephemeral || ack.FileOnly || ack.Refused != nil || ack.Unended != nil) {
		// A server of an earlier release refuses members that it does not know.
		ack.Ephemeral, ack.FileOnly, ack.Refused, ack.Unended = false, false, nil, nil
		err = c.Ack(ctx, shop, consumer, ack)
	}
	if CodeOf(err) != CodeConsumerNotFound {
		return err
	}
	if _, err := c.PutConsumer(ctx, shop, consumer, ConsumerSpec{ReadsFrom: "keyrelay"}); err != nil {
		return err
	}
	return c.Ack(ctx, shop, consumer, ack)
}

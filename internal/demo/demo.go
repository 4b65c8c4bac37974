// Package demo shows Keyrelay at work on one machine: a real server and agent,
// against a sandbox of the vendor. Every figure that it prints is measured.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/proc"
)

const (
	shop   = "acme"
	shopID = "shop_1a2b3c4d"
	wait   = 20 * time.Second
)

type demo struct {
	stage
	out           io.Writer
	printTimeline func(*client.Rotation)
	first         apikey.Key
}

// Run plays the demo, and fails if Keyrelay does not keep its promises. With keep
// it then stays up until ctx ends.
func Run(ctx context.Context, out io.Writer, printTimeline func(*client.Rotation), keep bool) error {
	d := &demo{out: out, printTimeline: printTimeline}
	defer d.close()
	if err := d.start(ctx); err != nil {
		return err
	}
	d.say("Keyrelay is at %s, and a sandbox of the vendor at %s.", d.server.URL, d.vendorURL)
	for i, scene := range []struct {
		title string
		play  func(context.Context) error
	}{
		{"Register a shop, its key and its consumers", d.register},
		{"Submit wrong keys", d.refuse},
		{"Rotate under traffic, with a second between the click and the paste", d.rotate},
		{"Rotate on a schedule, through an issuer, with no person", d.schedule},
		{"Look for leaks", d.audit},
	} {
		d.say("\n%d. %s", i+1, scene.title)
		if err := scene.play(ctx); err != nil {
			return err
		}
	}
	if keep {
		d.invite()
		<-ctx.Done()
	}
	return nil
}

func (d *demo) say(format string, args ...any) { fmt.Fprintf(d.out, format+"\n", args...) }

func (d *demo) register(ctx context.Context) error {
	if _, err := d.admin.PutShop(ctx, shop, client.ShopSpec{ShopID: shopID, Schedule: &client.Schedule{Every: "90d"}}); err != nil {
		return err
	}
	if _, err := d.admin.PutConsumer(ctx, shop, "indexer", client.ConsumerSpec{WebhookURL: d.vendorURL + "/hook"}); err != nil {
		return err
	}
	d.first = d.vendor.Rotate(shopID)
	if _, err := d.admin.Rotate(ctx, shop, client.RotateOptions{Key: d.first, Reason: "first key", Wait: wait}); err != nil {
		return err
	}
	d.say("   %s has key %s, in the local store. Its indexer takes a webhook, and its storefront a proxy.", shop, d.first.Fingerprint())
	return d.startProxy(ctx)
}

func (d *demo) refuse(ctx context.Context) error {
	dead := d.vendor.Rotate("shop_someone")
	for _, wrong := range []apikey.Key{dead, d.vendor.Rotate("shop_someone")} {
		_, err := d.admin.Rotate(ctx, shop, client.RotateOptions{Key: wrong, Wait: wait})
		if client.CodeOf(err) != client.CodeKeyRejected {
			return cmp.Or(err, errors.New("a wrong key was taken"))
		}
		d.say("   Refused: %v", err)
	}
	return nil
}

func (d *demo) rotate(ctx context.Context) error {
	copied := &consumer{url: d.vendorURL, key: d.first}
	proxied := &consumer{url: d.proxyURL}
	var traffic sync.WaitGroup
	defer traffic.Wait()
	traffic.Go(func() { copied.run(ctx) })
	traffic.Go(func() { proxied.run(ctx) })

	if _, err := d.admin.Rotate(ctx, shop, client.RotateOptions{Reason: "demo"}); err != nil {
		return err
	}
	time.Sleep(5 * pace)
	key := d.vendor.Rotate(shopID)
	time.Sleep(time.Second)
	r, err := d.admin.Rotate(ctx, shop, client.RotateOptions{Key: key, Wait: wait})
	if err := d.show(r, err); err != nil {
		return err
	}
	traffic.Wait()
	d.say("\n   With a copied key:  %2d of %d requests failed", copied.failed.Load(), requests)
	d.say("   Through the proxy:  %2d of %d requests failed", proxied.failed.Load(), requests)
	if r, err = d.admin.Rotation(ctx, r.ID); err != nil {
		return err
	}
	d.say("\n   %s", r.OutageMessage)
	if proxied.failed.Load() > 0 {
		return errors.New("a request through the proxy failed")
	}
	return nil
}

func (d *demo) schedule(ctx context.Context) error {
	const name = "outlet"
	spec := client.ShopSpec{ShopID: "shop_5e6f7a8b", Issuer: "robot", Schedule: &client.Schedule{Every: "3s"}}
	if _, err := d.admin.PutShop(ctx, name, spec); err != nil {
		return err
	}
	waiting, stop := context.WithTimeout(ctx, wait)
	defer stop()
	if _, err := d.admin.Follow(waiting, client.FollowOptions{Shop: name, Log: d.log}).Current(waiting); err != nil {
		return err
	}
	spec.Schedule.Every = "30d"
	outlet, err := d.admin.PutShop(ctx, name, spec)
	if err != nil {
		return err
	}
	for r, err := range d.admin.Rotations(ctx, name) {
		latest := &r
		for err == nil && latest.State.Open() {
			latest, err = d.admin.AwaitRotation(ctx, r.ID, len(latest.Timeline), wait)
		}
		if err := d.show(latest, err); err != nil {
			return err
		}
	}
	d.say("\n   %s was due after three seconds. Now on %q, it is next due on %s.", name, "every: 30d", outlet.NextRotationAt.Format(time.DateOnly))
	return nil
}

func (d *demo) show(r *client.Rotation, err error) error {
	if err != nil {
		return err
	}
	d.printTimeline(r)
	if r.State != client.Done {
		return errors.New("the rotation did not finish: " + r.Message)
	}
	return nil
}

func (d *demo) audit(context.Context) error {
	files, size, err := d.search()
	if err == nil {
		d.say("   None of the %d keys is in the debug log or the data directory (%d files, %d KiB).", len(d.vendor.Keys()), files, size>>10)
	}
	return err
}

func (d *demo) invite() {
	program, err := os.Executable()
	if err != nil {
		program = "keyrelay"
	}
	d.say(`
Still running; Ctrl-C ends it. The console is at %[1]s
Sign in with the token from: cat %[2]s

In another terminal:

  export KEYRELAY_ADDR=%[1]s KEYRELAY_TOKEN="$(cat %[2]s)"
  %[3]s status
  curl %[5]s/api/plugin/shops/me    # through the proxy, with no key
  curl -sX POST %[4]s/dashboard/%[6]s/rotate | %[3]s rotate %[7]s --key-file -
  %[3]s rotate outlet    # through the issuer
  %[3]s audit`, d.server.URL, proc.Quote(d.server.AdminTokenFile), proc.Quote(program), d.vendorURL, d.proxyURL, shopID, shop)
}

package e2e

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/client"
)

func TestNoAcknowledgedKeyIsLostToKill9(t *testing.T) {
	b := newBed(t)
	node, app := b.serve(anyPort), b.hook()
	b.register()
	get(b.PutConsumer(b.Context(), acme, "app", client.ConsumerSpec{WebhookURL: app.url}))(b)
	const delay = 10 * time.Millisecond
	b.delayAll(delay)
	random := rand.New(rand.NewPCG(1, 2))
	for range 8 {
		key := b.vendor.Rotate(shopID)
		id := b.submit(key, 0).ID
		time.Sleep(time.Duration(random.Int64N(int64(10 * delay))))
		node.kill()
		node = b.serve(anyPort)
		b.awaitDone(id)
		b.wantEverywhere(key)
	}
}

func (b *bed) delayAll(d time.Duration) {
	b.vendorDelay.Store(int64(d))
	b.vault.Delay(d)
	b.aws.Delay(d)
	b.azure.Delay(d)
}

func TestAWebhookThatWasUnderWayAtAKillIsSentAgain(t *testing.T) {
	b := newBed(t)
	node, app := b.serve(anyPort), b.hook()
	b.register()
	get(b.PutConsumer(b.Context(), acme, "app", client.ConsumerSpec{WebhookURL: app.url}))(b)
	app.status.Store(0)
	id := b.submit(b.vendor.Rotate(shopID), 0).ID
	b.eventually("the webhook", func() bool { return len(app.with("")) == 1 })
	node.kill()
	app.status.Store(200)
	b.serve(anyPort)
	b.awaitDone(id)
}

func TestOnAFullDiskAKeyIsEitherSavedOrRefusedPlainly(t *testing.T) {
	disk := os.Getenv("KEYRELAY_TEST_SMALL_DISK")
	needs(t, "an empty file system of about 16 MiB in KEYRELAY_TEST_SMALL_DISK", disk != "")
	dir := filepath.Join(disk, fmt.Sprint("keyrelay-", os.Getpid()))
	t.Cleanup(func() { _ = os.RemoveAll(dir) }) // after the bed has searched it for keys
	b := newBed(t)
	b.database, b.dataDir = "", dir
	node := b.serve(anyPort)
	b.register()
	b.rotate()
	b.vendorDown.Store(true)
	saved := b.vendor.Rotate(shopID)
	id := b.submit(saved, 0).ID

	filler := get(os.Create(filepath.Join(b.dataDir, "filler")))(b)
	var err error
	for i := 0; err == nil && i < 16<<10; i++ {
		_, err = filler.Write(make([]byte, 4<<10))
	}
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("the disk did not fill up: %v", err)
	}
	b.wantReply(b.raw(b.Client, "POST", rotations, keyBody(b.vendor.Create(shopID).Reveal())), 503, "NOT saved")
	node.kill()

	b.must(errors.Join(filler.Close(), os.Remove(filler.Name())))
	b.vendorDown.Store(false)
	b.serve(anyPort)
	b.awaitDone(id)
	b.wantEverywhere(saved)
}

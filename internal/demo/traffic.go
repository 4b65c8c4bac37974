package demo

import (
	"context"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
)

// Two consumers at this pace stay within the vendor's 100 syncs a minute.
const (
	requests = 25
	pace     = 100 * time.Millisecond
)

// A consumer syncs its catalogue at a steady pace, and counts its failures.
type consumer struct {
	url    string
	key    apikey.Key // zero behind the proxy
	failed atomic.Int64
}

func (c *consumer) run(ctx context.Context) {
	var sent sync.WaitGroup
	for i := 0; i < requests && ctx.Err() == nil; i++ {
		sent.Go(func() {
			if !c.sync(ctx) {
				c.failed.Add(1)
			}
		})
		time.Sleep(pace)
	}
	sent.Wait()
}

func (c *consumer) sync(ctx context.Context) bool {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, c.url+"/api/plugin/shops/"+shopID+"/products/sync", strings.NewReader(`{"products": []}`))
	if err != nil {
		return false
	}
	request.Header.Set(client.KeyHeader, c.key.Reveal())
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return false
	}
	defer response.Body.Close()
	return response.StatusCode == http.StatusOK
}

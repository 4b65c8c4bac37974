package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
)

// A hook receives webhooks.
type hook struct {
	url    string
	status atomic.Int32

	mu       sync.Mutex
	received []delivery
}

type delivery struct {
	header http.Header
	body   []byte
}

func (b *bed) hook() *hook {
	h := &hook{}
	h.status.Store(http.StatusOK)
	h.url = b.listen(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintln(&b.seen, r.URL, r.Header, string(body))
		status := h.status.Load()
		h.mu.Lock()
		h.received = append(h.received, delivery{r.Header, body})
		h.mu.Unlock()
		if status == 0 {
			<-r.Context().Done()
			return
		}
		w.WriteHeader(int(status))
	})
	return h
}

// with returns the deliveries whose body has some text.
func (h *hook) with(text string) (found []delivery) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, d := range h.received {
		if bytes.Contains(d.body, []byte(text)) {
			found = append(found, d)
		}
	}
	return found
}

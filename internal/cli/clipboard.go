package cli

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/atotto/clipboard"

	"github.com/keyrelay/keyrelay/apikey"
)

// clipboardPoll is how often the clipboard is read. No system tells a terminal program of a change.
const clipboardPoll = 40 * time.Millisecond

// watchClipboard returns the text of each copy that has a key in it, until ctx ends. It
// ignores a key that is there already, and remembers nothing but the last key's fingerprint.
func watchClipboard(ctx context.Context) (<-chan []byte, error) {
	before, err := clipboard.ReadAll()
	// Reading also fails for a clipboard that has no text, but then writing works.
	if err != nil && clipboard.WriteAll("") != nil {
		return nil, fmt.Errorf("the clipboard cannot be read (%w); on Linux it needs a display and xclip, xsel or wl-clipboard. Without --clipboard, the key is pasted here", err)
	}
	last := keyIn(before)
	copied := make(chan []byte)
	go func() {
		for tick := time.Tick(clipboardPoll); ctx.Err() == nil; <-tick {
			text, err := clipboard.ReadAll()
			if key := keyIn(text); err == nil && key != last {
				if last = key; key != "" {
					select {
					case copied <- []byte(text):
					case <-ctx.Done():
					}
				}
			}
		}
	}()
	return copied, nil
}

func keyIn(text string) apikey.Fingerprint {
	key, _ := apikey.Parse([]byte(text))
	return key.Fingerprint()
}

// clearClipboard empties the clipboard if it holds a key, and not something that was copied since.
func clearClipboard(key apikey.Fingerprint, out io.Writer) {
	if text, err := clipboard.ReadAll(); err != nil || keyIn(text) != key {
		return
	}
	if err := clipboard.WriteAll(""); err != nil {
		fmt.Fprintf(out, "The key is still on the clipboard, which could not be cleared: %v\n", err)
	}
}

package files

import (
	"context"
	"crypto/sha256"
	"maps"
	"time"
)

// watchEvery is how often the files are read. Polling sees what notifications miss: a link that
// is pointed elsewhere, a folder that is replaced, and a file system on the network.
const watchEvery = 500 * time.Millisecond

// A fileState differs whenever a path leads to other content.
type fileState struct {
	file     string
	readable bool
	exists   bool
	sum      [sha256.Size]byte
}

func stateOf(file string, content []byte, err error) fileState {
	return fileState{file, err == nil, content != nil, sha256.Sum256(content)}
}

// Watch calls changed when someone else has changed or deleted a file, until ctx ends. It waits
// until two reads agree, so that a file is not edited while a deploy is writing it.
func (w *Writer) Watch(ctx context.Context, changed func()) {
	var before, reported map[string]fileState
	for tick := time.Tick(watchEvery); len(w.Targets) > 0; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		now, differs := w.look()
		if !differs {
			reported = nil
		} else if maps.Equal(now, before) && !maps.Equal(now, reported) {
			reported = now
			changed()
		}
		before = now
	}
}

func (w *Writer) look() (now map[string]fileState, differs bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	now = map[string]fileState{}
	for path := range w.seen {
		now[path] = stateOf(read(path))
	}
	return now, !maps.Equal(now, w.seen)
}

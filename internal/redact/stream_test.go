package redact_test

import (
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/testing/keytest"
)

func streamed(text string, size int) string {
	var out strings.Builder
	stream := redact.NewStream(&out)
	for chunk := range slices.Chunk([]byte(text), size) {
		_, _ = stream.Write(chunk)
	}
	_ = stream.Close()
	return out.String()
}

func TestStreamMasksAKeyWhereverItIsSplit(t *testing.T) {
	k, trace := keytest.New().Reveal(), keytest.New().Reveal()[3:]
	text := "a " + k + "\r\ntask_added sk_buff \xff " + trace + " x" + k + k + " sk_live_" + trace + " sk_a"
	want := "a sk_[redacted]\r\ntask_added sk_buff \xff " + trace + " xsk_[redacted] sk_[redacted] sk_a"
	for size := 1; size <= len(text); size++ {
		if got := streamed(text, size); got != want {
			t.Fatalf("in writes of %d: got %q, want %q", size, got, want)
		}
	}
}

func TestStreamPassesAPromptOnAtOnce(t *testing.T) {
	var out strings.Builder
	_, _ = io.WriteString(redact.NewStream(&out), "continue? yes or ask")
	if out.String() != "continue? yes or ask" {
		t.Errorf("got %q", out.String())
	}
}

func TestStreamNeedsNoMemoryForALongLine(t *testing.T) {
	stream, chunk := redact.NewStream(io.Discard), []byte(strings.Repeat("sk_abc def "+keytest.New().Reveal(), 1000))
	if allocations := testing.AllocsPerRun(100, func() { _, _ = stream.Write(chunk) }); allocations > 0 {
		t.Errorf("%v allocations for each write", allocations)
	}
}

func FuzzStream(f *testing.F) {
	for i, seed := range []string{"", "sk_", "task_", "sk_live", "sk_zsk_", "sk_abc", "s"} {
		f.Add(seed, seed, uint8(i))
	}
	k := keytest.New().Reveal()
	f.Fuzz(func(t *testing.T, before, after string, size uint8) {
		if got := streamed(before+k+after, int(size)+1); strings.Contains(got, k[3:13]) || strings.Contains(got, k[25:]) {
			t.Fatalf("the key survived in %q", got)
		}
		if text := before + after; redact.Keys(text) == text && streamed(text, int(size)+1) != text {
			t.Fatalf("%q was changed", text)
		}
	})
}

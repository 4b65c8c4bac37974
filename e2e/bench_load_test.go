package e2e

import (
	"bufio"
	"database/sql"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/redact"
	"github.com/keyrelay/keyrelay/internal/server"
	"github.com/keyrelay/keyrelay/internal/server/api"
	"github.com/keyrelay/keyrelay/internal/testing/keytest"
)

const keyPath = "/v1/shops/acme/key"

// bareGin serves the key route's reply after calling first, and checks nothing.
func (b *bench) bareGin(first func(*gin.Context)) string {
	key, router := keytest.New(), gin.New()
	body := api.Credential{Key: key.Reveal(), Generation: 1, Fingerprint: key.Fingerprint(), KeyStatus: client.KeyAccepted, ShopID: shopID, APIURL: b.vendorURL}
	router.GET("/v1/shops/:shop/key", first, func(c *gin.Context) {
		c.Header("Cache-Control", "no-store")
		c.Header("X-Content-Type-Options", "nosniff")
		c.JSON(http.StatusOK, body)
	})
	return b.listen(router.ServeHTTP)
}

func BenchmarkKeyReads(t *testing.B) {
	b := newBench(t)
	query := func(*gin.Context) {}
	if b.database != "" {
		db := get(sql.Open("pgx", b.database))(b.bed)
		defer db.Close()
		db.SetMaxIdleConns(16)
		query = func(c *gin.Context) {
			var generation int
			if db.QueryRowContext(c.Request.Context(), `SELECT generation FROM shops WHERE name = $1`, c.Param("shop")).Scan(&generation) != nil {
				c.AbortWithStatus(http.StatusInternalServerError)
			}
		}
	}
	request := rawRequest("GET", keyPath, b.reader.Token, "")
	row{measure: "Key reads, against a bare Gin handler", on: b.on, unit: "a second", target: atLeast(0.6)}.take(t, 9, b.load(b.reader.Addr, http.StatusOK, request), b.load(b.bareGin(query), http.StatusOK, request))
}

func BenchmarkHeartbeats(t *testing.B) {
	b := newBench(t)
	var beats [][]byte
	for n := range 500 {
		ack := client.Ack{Fingerprint: b.status().Fingerprint, Instance: fmt.Sprint("host-", n)}
		b.must(b.reader.Confirm(b.Context(), acme, "app", ack))
		beats = append(beats, rawRequest("POST", appAck, b.reader.Token, string(get(json.Marshal(ack))(b.bed))))
	}
	reads := b.load(b.reader.Addr, http.StatusOK, rawRequest("GET", keyPath, b.reader.Token, ""))
	row{measure: "Heartbeats of 500 instances, against key reads", on: b.on, unit: "a second", target: atLeast(0.5)}.take(t, 15, b.load(b.reader.Addr, http.StatusNoContent, beats...), reads)
}

func BenchmarkWakingReaders(t *testing.B) {
	b := newBench(t)
	const readers, consumers = 5000, 50
	var tokens []string
	for n := range consumers {
		tokens = append(tokens, b.as(fmt.Sprint("app-", n), client.RoleConsumer, acme).Token)
	}
	var broadcast atomic.Pointer[chan struct{}]
	bare := b.bareGin(func(c *gin.Context) {
		timer := time.NewTimer(time.Minute)
		defer timer.Stop()
		select {
		case <-*broadcast.Load():
		case <-timer.C:
		case <-c.Request.Context().Done():
		}
	})
	// wake parks the readers, and times from the trigger until the last has its reply.
	wake := func(url string, trigger func()) float64 {
		path := keyPath + "?wait=1m&known=" + string(b.status().Fingerprint)
		var all sync.WaitGroup
		for i, w := range b.wires(url, readers) {
			defer w.Close()
			get(w.Write(rawRequest("GET", path, tokens[i%consumers], "")))(b.bed)
			all.Go(func() { want(b.bed, "a reader's reply", w.gets(http.StatusOK), true) })
		}
		time.Sleep(time.Second)
		return millis(func() { trigger(); all.Wait() })
	}
	row{measure: "Waking 5,000 readers, against a bare Gin broadcast", on: b.on, unit: "ms", target: atMost(1.5)}.take(t, 15, func() float64 {
		return wake(b.reader.Addr, func() { b.submit(b.vendor.Rotate(shopID), 0) })
	}, func() float64 {
		broadcast.Store(new(make(chan struct{})))
		return wake(bare, func() { close(*broadcast.Load()) })
	})
}

func BenchmarkLogging(t *testing.B) {
	once(t)
	b := newBench(t) // so that its credentials are registered with the scrubber
	c, _ := b.config()
	for range 1000 { // the keys of as many shops, which are masked by their values
		redact.Conceal(keytest.New().Reveal())
	}
	// A file, as standard error is.
	sink := get(os.Create(filepath.Join(t.TempDir(), "log")))(b.bed)
	defer sink.Close()
	lines := func(log *slog.Logger) func() float64 {
		return func() float64 {
			return 50 * millis(func() {
				for range 20_000 {
					log.Info("rotation", "shop", acme, "rotation", "rot_wjmeb4vkqmkqjptzgx5g", "step", "store", "detail", "vault:shops/acme#api_key verified")
				}
			})
		}
	}
	row{measure: "Logging a line to a file, against plain slog JSON", unit: "ns", target: atMost(1.2)}.take(t, 15, lines(server.NewLogger(sink, c.Log)), lines(slog.New(slog.NewJSONHandler(sink, nil))))
}

func BenchmarkRedactAndScan(t *testing.B) {
	once(t)
	useReleaseBuild(t)
	b := newBed(t)
	logFile := get(os.Create(filepath.Join(t.TempDir(), "app.log")))(b)
	defer logFile.Close()
	out := bufio.NewWriterSize(logFile, 1<<20)
	for size, n := 0, 0; size < 1<<30; n++ {
		detail := "catalogue synced"
		if n%10_000 == 0 {
			detail = keytest.New().Reveal()
		}
		size += get(fmt.Fprintf(out, `{"time":"2027-01-10T12:00:%02dZ","level":"INFO","msg":"%s","request_id":"%016x","path":"%s","status":200,"took_ms":%d}`+"\n", n%60, detail, n*2654435761, syncPath, n%977))(b)
	}
	b.must(out.Flush())
	speed := func(code int, argv ...string) func() float64 {
		return func() float64 {
			get(logFile.Seek(0, io.SeekStart))(b)
			cmd := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
			cmd.Stdin, cmd.Env = logFile, append(os.Environ(), "LC_ALL=C", "XDG_STATE_HOME="+t.TempDir())
			if argv[len(argv)-1] == logFile.Name() {
				cmd.Stdout = io.Discard // through a pipe: with /dev/null, grep stops at its first match
			}
			took := millis(func() { _ = cmd.Run() })
			want(b, argv[0]+"'s exit code", cmd.ProcessState.ExitCode(), code)
			return 1024 / (took / 1000)
		}
	}
	const pattern = "sk_[0-9a-fA-F]{32}"
	row{measure: "`redact` on 1 GiB, against `sed -E`", unit: "MiB/s", target: atLeast(2)}.take(t, 3, speed(0, "keyrelay", "redact"), speed(0, "sed", "-E", "s/"+pattern+"/sk_[redacted]/g"))
	row{measure: "`scan` on 1 GiB, against `grep -En`", unit: "MiB/s", target: atLeast(1)}.take(t, 5, speed(1, "keyrelay", "scan", logFile.Name()), speed(0, "grep", "-En", pattern, logFile.Name()))
}

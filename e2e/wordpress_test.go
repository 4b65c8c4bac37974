package e2e

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/client"
)

func TestWordPressCallsTheVendorThroughTheProxyAndOutwaitsItsOwnTimeOut(t *testing.T) {
	needsProgram(t, "php")
	_, err := os.Stat("/usr/share/wordpress/wp-settings.php")
	needs(t, "Debian's wordpress", err == nil)
	b, _ := started(t)
	proxy := strings.Replace(b.proxy().Addr, "127.0.0.1", "localhost", 1)
	b.awaitConsumer()
	key := b.vendor.Rotate(shopID)
	wordpress := b.spawn([]string{"PROXY_URL=" + proxy}, "php", "testdata/callers/wordpress.php", "../deploy/wordpress", syncPath)
	b.eventually("the held request", func() bool { return b.status().KeyStatus == client.KeyRejected || wordpress.ended() })
	time.Sleep(time.Second) // the caller's own time-out
	b.submit(key, 0)
	want(b, "the replies", wordpress.exits(0).output.String(), "200\n200\nhttp_request_not_executed\nhttp_request_not_executed\n")
	want(b, "times carried out", b.vendor.Synced("wp_remote_post")+b.vendor.Synced("wp_safe_remote_post"), 2)
}

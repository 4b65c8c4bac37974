package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azidentity"
	"github.com/Azure/azure-sdk-for-go/sdk/security/keyvault/azsecrets"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/secretsmanager"
	"github.com/aws/aws-secretsmanager-caching-go/v2/secretcache"
	vaultapi "github.com/hashicorp/vault/api"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/demo/sandbox"
	"github.com/keyrelay/keyrelay/internal/outbound"
	"github.com/keyrelay/keyrelay/internal/testing/standin"
)

const outsideCall = 100 * time.Millisecond

func (b *bed) plainAWS() *secretsmanager.Client {
	return secretsmanager.New(secretsmanager.Options{Region: "eu-west-1", BaseEndpoint: &b.aws.URL, Credentials: credentials.NewStaticCredentialsProvider("test", "test", "")})
}

func (b *bed) succeeds(c *http.Client, method, url, key string) bool {
	request, _ := http.NewRequestWithContext(b.Context(), method, url, strings.NewReader("{}"))
	request.Header.Set(client.KeyHeader, key)
	response, err := c.Do(request)
	return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
}

func BenchmarkFailedRequests(t *testing.B) {
	b := newBench(t)
	plain, proxy := outbound.Client(outbound.Transport()), b.proxy()
	follower := b.reader.Follow(b.Context(), client.FollowOptions{Shop: acme, Log: b.node.Log})
	following := &http.Client{Transport: &client.Transport{Follower: follower}}
	cached := func(life time.Duration) func() bool {
		cache := get(secretcache.New(func(c *secretcache.Cache) { c.Client, c.CacheItemTTL = b.plainAWS(), life.Nanoseconds() }))(b.bed)
		return func() bool {
			key, _ := cache.GetSecretString("shops/acme")
			return b.succeeds(plain, "POST", b.vendorURL+syncPath, key)
		}
	}
	var failed [4][]float64
	for range 5 {
		var counts [4]atomic.Int64
		var all sync.WaitGroup
		consumers := []func() bool{
			func() bool { return b.succeeds(following, "POST", b.vendorURL+syncPath, "") },
			func() bool { return b.succeeds(plain, "POST", proxy.Addr+syncPath, "") },
			cached(time.Duration(secretcache.DefaultCacheItemTTL)), cached(time.Second),
		}
		pace := time.NewTicker(time.Second / 50)
		for n := range 125 {
			<-pace.C
			if n == 25 {
				all.Go(func() { _, _ = b.Rotate(b.Context(), acme, client.RotateOptions{Key: b.vendor.Rotate(shopID)}) })
			}
			for i, send := range consumers {
				all.Go(func() {
					if !send() {
						counts[i].Add(1)
					}
				})
			}
		}
		all.Wait()
		for i := range counts {
			failed[i] = append(failed[i], float64(counts[i].Load()))
		}
	}
	row{"Failed requests in the 2 s after a rotation: Go client, against AWS's cache at its default life", b.on, "of 100", "0", failed[0], failed[2]}.report()
	row{"The same: proxy, against AWS's cache at 1 s", b.on, "of 100", "0", failed[1], failed[3]}.report()
}

func (b *bench) probe(key apikey.Key) {
	want(b.bed, "the probe", b.succeeds(http.DefaultClient, "GET", b.vendorURL+"/api/plugin/shops/me", key.Reveal()), true)
}

func BenchmarkSubmissionToConsumer(t *testing.B) {
	b := newBench(t)
	b.delayAll(outsideCall)
	key := b.rotate()
	row{measure: "Submission to a waiting consumer, against one probe", on: b.on, unit: "ms", target: "≤ 1.15×"}.take(15, func() float64 {
		woken := b.waiter(b.reader)
		key = b.vendor.Rotate(shopID)
		var id string
		defer func() { b.awaitDone(id) }()
		return millis(func() { id = b.submit(key, 0).ID; get(woken())(b.bed) })
	}, func() float64 { return millis(func() { b.probe(key) }) })
}

func BenchmarkSubmissionToStores(t *testing.B) {
	b := newBench(t)
	vault, aws := get(vaultapi.NewClient(&vaultapi.Config{Address: b.vault.URL}))(b.bed), b.plainAWS()
	vault.SetToken(b.vault.Token)
	options := azcore.ClientOptions{Transport: get(outbound.Trusting(b.azure.CAFile))(b.bed)}
	options.Cloud.ActiveDirectoryAuthorityHost = b.azure.URL
	credential := get(azidentity.NewClientSecretCredential(standin.AzureTenant, "app", "test", &azidentity.ClientSecretCredentialOptions{ClientOptions: options, DisableInstanceDiscovery: true}))(b.bed)
	azure := get(azsecrets.NewClient(b.azure.URL, credential, &azsecrets.ClientOptions{ClientOptions: options, DisableChallengeResourceVerification: true}))(b.bed)
	b.aws.Put("script", "old")
	b.delayAll(outsideCall)
	version := 0
	row{measure: "Submission to three stores, against a script with no checks", on: b.on, unit: "ms", target: "≤ 0.85×"}.take(7, func() float64 {
		key := b.vendor.Rotate(shopID)
		var id string
		defer func() { b.awaitDone(id) }()
		return millis(func() {
			for id = b.submit(key, 0).ID; !b.storesHold(key); {
				time.Sleep(time.Millisecond)
			}
		})
	}, func() float64 {
		key := b.vendor.Rotate("shop_script")
		return millis(func() {
			b.probe(key)
			version = get(vault.KVv2("secret").Put(b.Context(), "script", map[string]any{"api_key": key.Reveal()}, vaultapi.WithCheckAndSet(version)))(b.bed).VersionMetadata.Version
			get(aws.PutSecretValue(b.Context(), &secretsmanager.PutSecretValueInput{SecretId: new("script"), SecretString: new(key.Reveal()), VersionStages: []string{"AWSCURRENT"}}))(b.bed)
			get(azure.SetSecret(b.Context(), "script", azsecrets.SetSecretParameters{Value: new(key.Reveal())}, nil))(b.bed)
		})
	})
}

func BenchmarkRecovery(t *testing.B) {
	useReleaseBuild(t)
	b := newBed(t)
	node, app := b.serve(anyPort), b.hook()
	b.register()
	get(b.PutConsumer(b.Context(), acme, "app", client.ConsumerSpec{WebhookURL: app.url}))(b)
	b.delayAll(outsideCall)
	r := row{measure: "From starting again after kill -9 to done", on: b.engine(), unit: "ms", target: "≤ 2 s"}
	for step := range 7 {
		id := b.submit(b.vendor.Rotate(shopID), 0).ID
		time.Sleep(time.Duration(step) * outsideCall)
		node.kill()
		r.ours = append(r.ours, millis(func() { node = b.serve(anyPort); b.awaitDone(id) }))
	}
	r.report()
}

func (b *bed) engine() string {
	if b.database == "" {
		return "SQLite"
	}
	return "PostgreSQL"
}

// BenchmarkAPersonsPace has a minute between the click and the paste, under traffic at 85% of the
// vendor's limit. Each caller has a vendor of its own, so that none uses up another's limit.
func BenchmarkAPersonsPace(t *testing.B) {
	once(t)
	const gap, pace, requests = time.Minute, time.Minute / 85, 4 * 85
	var failed [3]atomic.Int64
	var all sync.WaitGroup
	for i := range failed {
		b := newBed(t)
		b.vendor, b.rateLimit = sandbox.New(sandbox.Options{}), 60
		b.start()
		b.register()
		b.rotate()
		url, caller, key := b.vendorURL, outbound.Client(outbound.Transport()), func() string { return "" }
		switch i {
		case 0:
			url = b.proxy().Addr
		case 1:
			caller.Transport = &client.Transport{Follower: b.Follow(b.Context(), client.FollowOptions{Shop: acme, Log: b.node.Log})}
		default:
			key = func() string { return b.aws.Get("shops/acme") }
		}
		all.Go(func() {
			get(b.Rotate(b.Context(), acme, client.RotateOptions{}))(b)
			time.Sleep(time.Minute) // to fill the vendor's window
			key := b.vendor.Rotate(shopID)
			time.Sleep(gap)
			b.submit(key, 0)
		})
		all.Go(func() {
			for tick, n := time.Tick(pace), 0; n < requests; n++ {
				<-tick
				all.Go(func() {
					if !b.succeeds(caller, "POST", url+syncPath, key()) {
						failed[i].Add(1)
					}
				})
			}
		})
	}
	all.Wait()
	count := func(i int) []float64 { return []float64{float64(failed[i].Load())} }
	unit := fmt.Sprint("of ", requests)
	row{"Failed requests with 60 s between click and paste, at 85% of the vendor's limit: proxy, against reading the store for each request", "", unit, "0", count(0), count(2)}.report()
	row{"The same: Go client", "", unit, "0", count(1), count(2)}.report()
}

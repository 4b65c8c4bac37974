package rotation_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/apikey"
	"github.com/keyrelay/keyrelay/internal/shop"
	"github.com/keyrelay/keyrelay/providers"
)

// A cluster is a store with workloads. Their pods are replaced only when a test says so.
type cluster struct {
	store
	workloads          []*workload
	surveys            int
	listErr, refuseErr error
}

type workload struct {
	providers.Workload
	restarts int
	deleted  bool // and only its pods are left
}

// clusterTime is hours behind the server's, so that no rule can compare the two clocks unnoticed.
func (w *world) clusterTime() time.Time { return w.now().Add(-5 * time.Hour).Truncate(time.Second) }

type clusterProvider struct{ provider }

func (c clusterProvider) Read(ctx context.Context, ref providers.Ref) (providers.Snapshot, error) {
	found, err := c.provider.Read(ctx, ref)
	found.ReadAt = c.p.w.clusterTime()
	return found, err
}

func (c clusterProvider) Workloads(context.Context, providers.Ref) (all []providers.Workload, _ error) {
	k := c.p.w.cluster
	k.set(func() { k.surveys++ })
	for _, w := range k.workloads {
		found := w.Workload
		if w.Kind != "Job" && !w.deleted {
			found.Restart = func(_ context.Context, mark string, rehearse bool) error {
				return c.p.call("restart", func() error {
					if k.refuseErr == nil && !rehearse && w.Mark != mark {
						w.Mark, w.restarts = mark, w.restarts+1
					}
					return k.refuseErr
				})
			}
		}
		if len(w.Pods) > 0 {
			all = append(all, found)
		}
	}
	return all, k.listErr
}

// inCluster returns a world whose keys overlap, with a Deployment that has its key from a Secret.
func inCluster(t *testing.T, options shop.LocationOptions) (*world, apikey.Key, *workload) {
	w := newWorld(t)
	w.use("a")
	key := w.startOverlapping()
	w.cluster.put(key.Reveal())
	web := w.deploy("Deployment", "web")
	w.useCluster(options)
	w.seconds(10)
	return w, key, web
}

func (w *world) useCluster(options shop.LocationOptions) {
	w.spec.Locations = locations("a", "k")
	w.spec.Locations[1].LocationOptions = options
	w.put()
}

func (w *world) seconds(n time.Duration) { w.wait(n*time.Second, time.Second) }

func (w *world) deploy(kind, name string) *workload {
	added := &workload{Workload: providers.Workload{Kind: kind, Name: "shop/" + name, Advice: "see to it"}}
	w.cluster.workloads = append(w.cluster.workloads, added)
	w.addPod(added)
	return added
}

func (w *world) addPod(to *workload) {
	to.Pods = append(to.Pods, providers.Pod{Created: w.clusterTime(), Started: w.clusterTime(), Mark: to.Mark})
}

// roll replaces a workload's pods, and has the server look.
func (w *world) roll(one *workload) {
	one.Pods = nil
	w.addPod(one)
	w.check()
}

func (w *world) wantLatest(state shop.RotationState, says string) {
	w.t.Helper()
	w.wantState(w.history()[0].ID, state, says)
}

var restarting = shop.LocationOptions{Restart: true}

func TestAWorkloadIsRestartedOnceAndHoldsTheOldKeyUntilItsLastOldPodHasEnded(t *testing.T) {
	w, old, web := inCluster(t, restarting)
	want(w, "restarts for the key that was there", web.restarts, 0)

	w.issued()
	w.seconds(2)
	want(w, "restarts while a node may have the old value", web.restarts, 0)
	w.wantHolders("location k:key")
	w.seconds(1)
	w.addPod(web)
	w.restart()
	w.wait(2*time.Hour, time.Hour)
	w.wantLatest(shop.Notifying, "Deployment shop/web is rolling out")
	w.wantEarlier(old)
	w.wantHolders("workload Deployment shop/web")

	web.Pods = web.Pods[1:]
	w.wait(2*time.Hour, time.Hour/2)
	w.wantLatest(shop.Done, "Every pod that reads k:key has started with it")
	w.wantEarlier()
	want(w, "restarts", web.restarts, 1)

	surveys := w.cluster.surveys
	w.check()
	w.wait(day, day)
	want(w, "surveys by an idle server", w.cluster.surveys-surveys, 0)
}

func TestAKeyThatIsAdoptedFromASecretRestartsNothing(t *testing.T) {
	w := newWorld(t)
	key := w.vendor.rotate()
	w.cluster.put(key.Reveal())
	web := w.deploy("Deployment", "web")
	w.useCluster(restarting)
	w.check()
	w.seconds(5)
	w.wantServed(key)
	w.wantLatest(shop.Done, "")
	want(w, "restarts", web.restarts, 0)
}

func TestACrashAroundARestartNeitherLosesNorRepeatsIt(t *testing.T) {
	for _, point := range []string{"before restart 1", "after restart 1"} {
		t.Run(point, func(t *testing.T) {
			w, _, web := inCluster(t, restarting)
			w.issued()
			w.at(point, (*process).kill)
			w.seconds(3)
			want(w, "it crashed", w.process.isDead(), true)
			w.restart()
			w.roll(web)
			w.wantLatest(shop.Done, "")
			want(w, "restarts", web.restarts, 1)
		})
	}
}

func TestACheckDoesNotDisplaceASurveyThatIsUnderWay(t *testing.T) {
	w, _, _ := inCluster(t, restarting)
	w.issued()
	surveys := w.cluster.surveys
	w.at("after restart 1", func(*process) { _, _ = w.Check(background, acme, "") })
	w.seconds(3)
	want(w, "surveys", w.cluster.surveys-surveys, 1)
}

func TestWithoutRestartAWorkloadIsOnlyWatched(t *testing.T) {
	w, _, web := inCluster(t, shop.LocationOptions{})
	w.issued()
	w.wantLatest(shop.Notifying, "will not restart Deployment shop/web")
	w.seconds(2)
	w.deploy("Deployment", "early") // its node may still have the old value
	w.seconds(1)
	w.deploy("Deployment", "later")
	w.check()
	w.wantHolders("workload Deployment shop/web", "workload Deployment shop/early")
	want(w, "restarts", web.restarts, 0)

	w.useCluster(restarting)
	want(w, "restarts once they are asked for", web.restarts, 1)
}

func TestAJobIsWaitedForAndHoldsNoKeyFromBeforeItsTime(t *testing.T) {
	w, _, web := inCluster(t, restarting)
	second := w.issued()
	w.seconds(5)
	w.roll(web)
	job := w.deploy("Job", "report")
	w.issued()
	w.seconds(5)
	w.roll(web)
	w.wait(2*time.Hour, time.Hour)
	w.wantEarlier(second)
	w.wantHolders("workload Job shop/report")

	job.Pods = nil
	w.wait(3*time.Hour, time.Hour)
	w.wantLatest(shop.Done, "")
	w.wantEarlier()
}

func TestAnOldPodThatChangesItsOwnerStillHoldsItsKey(t *testing.T) {
	w, old, web := inCluster(t, restarting)
	second := w.issued()
	w.seconds(5)
	orphan := w.deploy("Job", "adopter")
	orphan.Pods, web.Pods = web.Pods, nil
	w.check()
	w.wantHolders("workload Job shop/adopter")

	w.issued()
	orphan.Name = "shop/another"
	w.wait(3*time.Hour, time.Hour)
	w.wantEarlier(old, second)
}

func TestAPausedWorkloadIsNamedEverywhereAndHoldsItsKeyThroughLaterRotations(t *testing.T) {
	w, old, web := inCluster(t, restarting)
	web.Obstacle = "is paused"
	const named = "Deployment shop/web is paused"
	second := w.issued()
	w.wantText(fmt.Sprint(w.history()[0].Warnings), named)
	w.seconds(10)
	w.wantText(w.wantEvents(shop.EventRotationStalled)[0].Message, named)
	w.wantText(w.view().Locations[1].Awaits, named)

	w.issued()
	surveys := w.cluster.surveys
	w.wait(3*time.Hour, 2*time.Minute)
	w.wantEarlier(old, second)
	want(w, "surveys grow rare", w.cluster.surveys-surveys < 50, true)
}

func TestARestartThatIsUndoneIsNotRepeated(t *testing.T) {
	w, _, web := inCluster(t, restarting)
	w.issued()
	w.seconds(5)
	web.Mark = ""
	w.seconds(5)
	want(w, "restarts", web.restarts, 1)
	w.wantText(w.wantEvents(shop.EventRotationStalled)[0].Message, "had its restart undone")
	w.roll(web)
	w.wantLatest(shop.Done, "")
}

func TestAWorkloadThatIsDeletedDuringItsRolloutAlarmsNobody(t *testing.T) {
	w, _, web := inCluster(t, restarting)
	w.issued()
	w.seconds(5)
	web.Mark, web.deleted = "", true
	w.seconds(5)
	w.wantHolders("workload Deployment shop/web")
	w.wantEvents()
}

func TestNoWorkloadIsRestartedIntoASecretThatHasLostTheKey(t *testing.T) {
	w, _, web := inCluster(t, restarting)
	w.issued()
	w.cluster.put("a text that Keyrelay leaves alone")
	w.seconds(10)
	want(w, "restarts", web.restarts, 0)
}

func TestAPodThatStartedDuringDriftHoldsTheEarlierKeyAndIsNotRestarted(t *testing.T) {
	w, _, web := inCluster(t, restarting)
	w.issued()
	w.seconds(5)
	w.roll(web)
	w.check()
	w.wantEvents(shop.EventRotationStalled)
	w.cluster.put("")
	late := w.deploy("Deployment", "late")
	w.check()
	w.seconds(5)
	w.wantText(w.wantEvents(shop.EventStoreDrifted, shop.EventRotationStalled)[1].Message,
		"while the Secret had lost the key")
	w.wantHolders("workload Deployment shop/late")
	want(w, "restarts", web.restarts+late.restarts, 1)
	w.roll(late)
	w.wantHolders()
}

func TestAnEarlierKeyThatAManifestPutsBackIsReplaced(t *testing.T) {
	w, old, web := inCluster(t, restarting)
	w.issued()
	w.seconds(5)
	w.roll(web)
	w.cluster.put(old.Reveal())
	w.check()
	w.seconds(5)
	want(w, "the Secret", string(w.view().Locations[1].State), string(shop.LocationVerified))
	want(w, "restarts", web.restarts, 1)
}

func TestPodsThatCannotBeListedOrRestartedFailPreflightAndHoldTheKey(t *testing.T) {
	w, old, web := inCluster(t, restarting)
	denied := errors.New("denied")
	for says, fault := range map[string]*error{"be listed: denied": &w.cluster.listErr, "be restarted: denied": &w.cluster.refuseErr} {
		*fault = denied
		_, err := w.Open(background, acme, shop.Request{})
		w.wantText(fmt.Sprint(err), says)
		*fault = nil
	}
	w.issued()
	w.cluster.listErr, w.cluster.refuseErr = denied, denied
	w.wait(2*time.Hour, time.Hour)
	w.wantLatest(shop.Notifying, "be listed: denied")
	w.cluster.listErr = nil
	w.wait(2*time.Hour, time.Hour)
	w.wantLatest(shop.Notifying, "be restarted: denied")
	w.wantEarlier(old)
	w.cluster.refuseErr = nil
	w.check()
	want(w, "restarts", web.restarts, 1)
}

func TestRestartsWaitForAClusterThatAsksToBeLeftAlone(t *testing.T) {
	w, _, web := inCluster(t, restarting)
	w.issued()
	w.cluster.refuseErr = providers.Wait(errors.New("throttled"), time.Minute)
	w.seconds(3)
	w.cluster.refuseErr = nil
	w.seconds(30)
	want(w, "restarts during the wait", web.restarts, 0)
	w.wait(2*time.Minute, time.Minute)
	want(w, "restarts", web.restarts, 1)
	w.wantEvents()
}

func TestPreflightSaysThatPodsWillFailWhereTheOldKeyDiesAtOnce(t *testing.T) {
	w := newWorld(t)
	w.useCluster(restarting)
	w.rotate()
	w.deploy("Deployment", "web")
	w.wantState(w.open(), shop.AwaitingKey,
		"Deployment shop/web will fail until they have rolled; to fail no request, give them the sidecar")
}

func TestALeakedKeyWaitsForNoPodAndTheRotationSaysSo(t *testing.T) {
	w, _, _ := inCluster(t, restarting)
	_, err := w.Open(background, acme, shop.Request{Leaked: true})
	w.must(err)
	w.Idle()
	w.seconds(10)
	w.wantEarlier()
	w.wantLatest(shop.Done, "may not be in every pod that reads k:key")
}

func TestAReadOnlySecretIsWaitedForAndItsWorkloadsAreRestarted(t *testing.T) {
	w, old, web := inCluster(t, shop.LocationOptions{Restart: true, ReadOnly: true})
	key := w.issued()
	w.wait(2*time.Hour, time.Hour)
	w.wantLatest(shop.Swapping, "waits for its own writer")
	w.wantEarlier(old)
	w.wantHolders("location k:key")
	want(w, "restarts before the key is there", web.restarts, 0)

	w.cluster.put(key.Reveal())
	w.seconds(15)
	want(w, "restarts", web.restarts, 1)
	w.roll(web)
	w.wantLatest(shop.Done, "")
	want(w, "writes", len(w.cluster.writes()), 0)
}

func TestOptionsThatALocationCannotHaveAreRefused(t *testing.T) {
	w := newWorld(t)
	for says, location := range map[string]shop.LocationSpec{
		"type kubernetes":     {Address: locations("a")[0].Address, LocationOptions: restarting},
		"that can be read":    {Address: locations("c")[0].Address, LocationOptions: shop.LocationOptions{ReadOnly: true}},
		"than read-only ones": {Address: locations("k")[0].Address, LocationOptions: shop.LocationOptions{ReadOnly: true}},
	} {
		w.spec.Locations = []shop.LocationSpec{location}
		_, err := w.PutShop(background, acme, w.spec)
		w.wantText(fmt.Sprint(err), says)
	}
}

func TestTheWorkloadsOfARemovedLocationHoldTheirKeyUntilAPersonDecides(t *testing.T) {
	w, old, _ := inCluster(t, restarting)
	w.issued()
	w.seconds(5)
	w.use("a")
	w.restart()
	w.wait(30*day, 10*day)
	w.wantText(w.wantEarlier(old), fmt.Sprintf(`run "keyrelay revoke acme %s --force"`, old.Fingerprint()))
	w.wantHolders("location k:key")

	_, _, err := w.Revoke(background, acme, string(old.Fingerprint()), shop.Request{Force: true}, 0)
	w.must(err)
	w.Idle()
	w.wantEarlier()
}

func TestALocationThatIsPutBackHoldsAKeyOnlyUntilItsPodsHaveRolled(t *testing.T) {
	w, old, web := inCluster(t, restarting)
	w.use("a")
	w.issued()
	w.wait(2*time.Hour, time.Hour)
	w.wantEarlier(old)

	w.useCluster(restarting)
	w.seconds(5)
	w.wantHolders("workload Deployment shop/web")
	w.roll(web)
	w.wait(2*time.Hour, time.Hour)
	w.wantEarlier()
}

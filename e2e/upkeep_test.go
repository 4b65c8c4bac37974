package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math/big"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/keyrelay/keyrelay/client"
	"github.com/keyrelay/keyrelay/internal/seal"
	"github.com/keyrelay/keyrelay/internal/server"
	"github.com/keyrelay/keyrelay/internal/testing/dbtest"
	"github.com/keyrelay/keyrelay/internal/testing/standin"
)

// onSQLite returns a bed whose shop is in the local store too, and whose master key is in a file.
func onSQLite(t *testing.T) *bed {
	b := newBed(t)
	b.database = ""
	delete(b.env, "KEYRELAY_MASTER_KEY")
	b.start()
	get(b.PutShop(b.Context(), acme, client.ShopSpec{ShopID: shopID, Locations: append(threeStores[:3:3], client.LocationSpec{Store: "local", Path: "acme"})}))(b)
	return b
}

func TestABackupNeedsOnlyTheVariablesThatSayWhereTheDataIs(t *testing.T) {
	b := onSQLite(t)
	backup := filepath.Join(t.TempDir(), "backup.tar.gz")
	config := b.file("keyrelay.yaml", fmt.Sprintf("data_dir: %q\nchannels: {ops: {url: \"${NOT_SET}\"}}\n", b.dataDir))
	b.keyrelay("backup", backup, "--config", config).exits(0)
	for _, entry := range []string{"data_dir", "database"} {
		config := b.file("keyrelay.yaml", entry+`: "${NOT_SET}"`)
		b.keyrelay("backup", backup+"2", "--config", config).exits(1).says("NOT_SET} is not set")
	}
}

func TestARestoreThatIsOlderThanTheStoresAdoptsTheirKey(t *testing.T) {
	b := onSQLite(t)
	b.rotate()
	backup, config := filepath.Join(t.TempDir(), "backup.tar.gz"), b.file("keyrelay.yaml", b.yaml(anyPort))
	b.keyrelay("backup", backup, "--config", config).exits(0)
	b.keyrelay("restore", backup, "--config", config).exits(1).says("has a database")
	b.rotate()
	key := b.rotate()
	b.node.Close()
	masterKey, writes := string(get(os.ReadFile(filepath.Join(b.dataDir, "master.key")))(b)), b.writes()

	b.dataDir = filepath.Join(t.TempDir(), "new")
	config = b.file("keyrelay.yaml", b.yaml(anyPort))
	b.keyrelay("restore", b.file("cut.tar.gz", string(get(os.ReadFile(backup))(b)[:500])), "--config", config).exits(1).says("not a whole")
	b.keyrelay("restore", "--config", config).exits(1).says("give the FILE")
	b.keyrelay("restore", backup, "--config", config).exits(0)
	b.wantText(fmt.Sprint(b.tryStart()), "a master key that is not here")
	b.env["KEYRELAY_MASTER_KEY"] = masterKey
	b.start()
	b.eventually("the adoption", func() bool { s := b.status(); return s.Generation == 2 && len(s.OpenRotations) == 0 })
	b.wantEverywhere(key)
	want(b, "writes to the stores that were ahead", b.writes(), writes)

	woken := b.waiter(b.Client) // it has seen generation 3, and the next is 3 again
	key = b.rotate()
	want(b, "the consumer follows", get(woken())(b).Fingerprint, key.Fingerprint())
}

func TestADumpThatIsOlderThanTheStoresNeverServesItsDeadKey(t *testing.T) {
	onPostgres(t)
	needsProgram(t, "pg_dump")
	empty := dbtest.Postgres(t) // before the bed, which searches it at the end
	b, _ := started(t)
	b.vault.Refuse("", standin.Down) // so that the dump has the key sealed
	id := b.submit(b.vendor.Rotate(shopID), 0).ID
	b.await(id, "the commit", func(r *client.Rotation) bool { return r.State == client.Swapping })
	dump, config := filepath.Join(t.TempDir(), "keyrelay.dump"), b.file("keyrelay.yaml", b.yaml(anyPort))
	b.spawn(nil, "pg_dump", "--format", "custom", "--file", dump, b.database).exits(0)
	b.keyrelay("restore", "--config", config).exits(1).says("stop every")
	b.vault.Heal()
	key := b.rotate()
	b.node.Close()
	writes := b.writes()

	b.database = empty
	config = b.file("keyrelay.yaml", b.yaml(anyPort))
	b.keyrelay("restore", dump, "--config", config).exits(1).says("pg_restore")
	b.keyrelay("restore", "--config", config).exits(1).says("has no shops")
	b.spawn(nil, "pg_restore", "--clean", "--if-exists", "--single-transaction", "--dbname", b.database, dump).exits(0)
	b.eventually("the connections to end", func() bool { return b.keyrelay("restore", "--config", config).says("Marked|stop every") == "Marked" })
	b.vendorDown.Store(true)
	b.start()
	b.wantReply(b.raw(b.Client, "GET", "/v1/shops/acme/key", ""), http.StatusServiceUnavailable, "key_unavailable")

	b.vendorDown.Store(false)
	get(b.Check(b.Context(), acme))(b)
	b.eventually("the adoption", func() bool { s := b.status(); return s.Generation == 3 && len(s.OpenRotations) == 0 })
	b.wantEverywhere(key)
	want(b, "writes to the stores that were ahead", b.writes(), writes)
	want(b, "the audit trail", get(b.VerifyAudit(b.Context()))(b).Intact, true)
}

func TestReplacingTheMasterKeyKeepsEverything(t *testing.T) {
	b := newBed(t)
	b.start()
	b.register()
	if b.database == "" {
		get(b.PutShop(b.Context(), "b", client.ShopSpec{ShopID: "shop_b"}))(b)
		get(b.Rotate(b.Context(), "b", client.RotateOptions{Key: b.vendor.Rotate("shop_b"), Wait: patience}))(b)
	}
	app := b.hook()
	secret := get(b.PutConsumer(b.Context(), acme, "app", client.ConsumerSpec{WebhookURL: app.url}))(b).SigningSecret
	b.vendorDown.Store(true)
	key, newKey := b.vendor.Rotate(shopID), seal.NewMasterKey()
	id := b.submit(key, 0).ID
	c, options := b.config()
	rekey := func() error {
		_, err := server.Rekey(b.Context(), c, options, "# from age-keygen\r\n"+newKey)
		return err
	}
	b.wantText(fmt.Sprint(rekey()), "stop")
	b.node.Close()
	b.eventually("the node's connections to end", func() bool { return rekey() == nil })
	b.eventually("a second run to succeed too", func() bool { return rekey() == nil })

	b.wantText(fmt.Sprint(b.tryStart()), "not the one that this database was made with")
	b.env["KEYRELAY_MASTER_KEY"] = newKey
	b.vendorDown.Store(false)
	b.start()
	b.awaitDone(id)
	b.wantEverywhere(key)
	b.verified(secret, app.with("")[0])
	want(b, "the audit trail", get(b.VerifyAudit(b.Context()))(b).Intact, true)
	if b.database == "" {
		want(b, "the local store's key", get(b.Key(b.Context(), "b"))(b).Fingerprint, b.vendor.Keys()[0].Fingerprint())
	}
}

func TestASecondServerOrANewerDatabaseStopsStartUp(t *testing.T) {
	b := onSQLite(t)
	first := b.node
	b.wantText(fmt.Sprint(b.tryStart()), "another Keyrelay server is using")
	first.Close()
	b.sql(`INSERT INTO goose_db_version (version_id, is_applied) VALUES (99, 1)`)
	b.wantText(fmt.Sprint(b.tryStart()), "from a newer release")
}

func TestACertificateIsReplacedWithoutARestart(t *testing.T) {
	b := newBed(t)
	certFile, keyFile := b.file("cert.pem", ""), b.file("key.pem", "")
	issue := func(serial int64) {
		key := get(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(b)
		template := &x509.Certificate{SerialNumber: big.NewInt(serial), NotAfter: time.Now().Add(time.Hour)}
		b.must(os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: get(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))(b)}), 0o600))
		b.must(os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: get(x509.MarshalPKCS8PrivateKey(key))(b)}), 0o600))
	}
	served := func() int64 {
		conn := get((&tls.Dialer{Config: &tls.Config{InsecureSkipVerify: true}}).DialContext(b.Context(), "tcp", strings.TrimPrefix(b.Addr, "https://")))(b)
		defer conn.Close()
		return conn.(*tls.Conn).ConnectionState().PeerCertificates[0].SerialNumber.Int64()
	}
	issue(1)
	b.extra = fmt.Sprintf("tls: {cert_file: %q, key_file: %q}\n", certFile, keyFile)
	b.start()
	b.must(os.WriteFile(keyFile, []byte("half written"), 0o600))
	want(b, "the serial while the files are broken", served(), 1)
	issue(2)
	want(b, "the new serial", served(), 2)
}

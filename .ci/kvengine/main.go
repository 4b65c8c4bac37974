// Kvengine serves HashiCorp's own KV engine, version 2, over Vault's HTTP protocol
// on loopback, and prints its URL. It keeps nothing and checks no token.
//
// It is a module of its own because the engine brings about a hundred others.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"
	kv "github.com/hashicorp/vault-plugin-secrets-kv"
	"github.com/hashicorp/vault/sdk/logical"
)

const mount = "/v1/teams/web/kv/"

func main() {
	ctx := context.Background()
	storage := &logical.InmemStorage{}
	backend, err := kv.VersionedKVFactory(ctx, &logical.BackendConfig{
		Logger: hclog.NewNullLogger(), System: &logical.StaticSystemView{}, StorageView: storage, BackendUUID: "kv",
	})
	if err != nil {
		log.Fatal(err)
	}
	// The engine refuses requests until it has upgraded its storage.
	config := &logical.Request{Operation: logical.UpdateOperation, Path: "config", Storage: storage, Data: map[string]any{"cas_required": true}}
	for reply, err := backend.HandleRequest(ctx, config); err != nil || reply.IsError(); reply, err = backend.HandleRequest(ctx, config) {
		time.Sleep(10 * time.Millisecond)
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Fprintf(os.Stdout, "http://%s\n", listener.Addr())
	server := &http.Server{Handler: engine{backend, storage}, ReadHeaderTimeout: 10 * time.Second}
	log.Fatal(server.Serve(listener))
}

type engine struct {
	backend logical.Backend
	storage logical.Storage
}

var operations = map[string]logical.Operation{
	http.MethodGet: logical.ReadOperation, http.MethodPut: logical.UpdateOperation, http.MethodPost: logical.UpdateOperation, http.MethodDelete: logical.DeleteOperation,
}

func (e engine) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	path, ours := strings.CutPrefix(r.URL.Path, mount)
	if !ours {
		logical.RespondError(w, http.StatusNotFound, nil)
		return
	}
	request := &logical.Request{Operation: operations[r.Method], Path: path, Storage: e.storage, Data: map[string]any{}}
	body := json.NewDecoder(r.Body)
	body.UseNumber()
	if body.Decode(&request.Data) != nil && r.URL.Query().Has("version") {
		request.Data["version"] = r.URL.Query().Get("version")
	}
	reply, err := e.backend.HandleRequest(r.Context(), request)
	switch status, err := logical.RespondErrorCommon(request, reply, err); {
	case status != 0:
		logical.RespondError(w, status, err)
	case reply == nil:
		w.WriteHeader(http.StatusNoContent)
	case reply.Data[logical.HTTPStatusCode] != nil:
		w.WriteHeader(reply.Data[logical.HTTPStatusCode].(int))
		fmt.Fprint(w, reply.Data[logical.HTTPRawBody])
	default:
		_ = json.NewEncoder(w).Encode(logical.LogicalResponseToHTTPResponse(reply))
	}
}

// Command zitadel serves the example provider of Zitadel's OpenID library, on loopback only. It is a module of its own,
// so that the sidecar does not depend on that library. Its arguments are a port and a callback.
package main

import (
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"os"

	"github.com/zitadel/oidc/v3/example/server/exampleop"
	"github.com/zitadel/oidc/v3/example/server/storage"
)

func main() {
	addr := "127.0.0.1:" + os.Args[1]
	issuer := "http://" + addr + "/"
	storage.RegisterClients(storage.WebClient("web", "secret", os.Args[2]))
	provider := exampleop.SetupServer(issuer, storage.NewStorage(storage.NewUserStore(issuer)), slog.New(slog.DiscardHandler), false)
	fmt.Println("listening")
	log.Fatal(http.ListenAndServe(addr, provider))
}

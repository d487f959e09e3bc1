VERSION  ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
REVISION ?= $(shell git rev-parse HEAD 2>/dev/null || echo unknown)
BUILD     = CGO_ENABLED=0 go build -trimpath -ldflags '-s -w -X main.version=$(VERSION)'
DIST     ?= dist
ENGINE   ?= docker
FUZZ     ?= -fuzztime 10m -fuzzminimizetime 200x
# Node, the gateways and the linter are kept here, outside the checkout.
TOOLS    ?= $(HOME)/.cache/methodgate
LINTER   := v2.15.0
LINT     := $(TOOLS)/golangci-lint-$(LINTER)/golangci-lint

.PHONY: build demo test e2e examples lint bench soak fuzz image dist

build:
	$(BUILD) -o bin/methodgate ./cmd/methodgate

demo:
	@go run ./cmd/demo

test:
	go test -race ./...

e2e:
	internal/e2e/install.sh "$(TOOLS)"
	E2E_HOME="$(TOOLS)" go test -tags e2e -count=1 -timeout 45m ./internal/e2e $(ARGS)

examples:
	go test -C internal/examples -count=1 ./...

lint: $(LINT)
	go vet -tags e2e ./...
	go vet -C internal/examples ./...
	$(LINT) run
	cd internal/examples && $(LINT) run

$(LINT):
	GOBIN="$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINTER)

bench:
	@go run ./internal/bench $(ARGS)

soak:
	go test -count=1 -timeout 45m -v ./internal/soak -full -bench Scale -benchtime 3s $(ARGS)

fuzz:
	go test ./frames -run '^$$' -fuzz FuzzDecoder $(FUZZ)
	go test ./frames -run '^$$' -fuzz FuzzScan $(FUZZ)
	go test ./frames -run '^$$' -fuzz FuzzHandshake $(FUZZ)
	go test ./authz -run '^$$' -fuzz FuzzParseFile $(FUZZ)

image:
	$(ENGINE) build --build-arg VERSION=$(VERSION) --build-arg REVISION=$(REVISION) -t methodgate:local $(ARGS) .

dist:
	mkdir -p "$(DIST)" && rm -f "$(DIST)"/methodgate_*.tar.gz
	set -e; for os in linux darwin; do for arch in amd64 arm64; do \
		GOOS=$$os GOARCH=$$arch $(BUILD) -o "$(DIST)/methodgate" ./cmd/methodgate; \
		tar -czf "$(DIST)/methodgate_$(VERSION)_$${os}_$$arch.tar.gz" LICENSE README.md -C "$(DIST)" methodgate; \
	done; done
	cd "$(DIST)" && rm methodgate && $$(command -v sha256sum || echo shasum -a 256) methodgate_*.tar.gz > checksums.txt

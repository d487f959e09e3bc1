# What go install would stamp, so that an archive, an image and an installed binary agree.
VERSION  ?= $(shell dir=$$(mktemp -d); GOOS= GOARCH= go build -o "$$dir" ./cmd/methodgate && "$$dir/methodgate" version | cut -d' ' -f2; rm -r "$$dir")
REVISION ?= $(shell git rev-parse HEAD 2>/dev/null || echo unknown)
BUILD     = CGO_ENABLED=0 go build -trimpath -ldflags '-s -w -X main.version=$(VERSION)'
DIST     ?= dist
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
ENGINE   ?= docker
FUZZ     ?= -fuzztime 10m -fuzzminimizetime 200x
FUZZERS  ?= frames:FuzzDecoder frames:FuzzScan internal/upstream/protocol:FuzzHandshake authz:FuzzParseFile internal/rawjson:FuzzValue \
            internal/confine:FuzzParams internal/authn/usertoken:FuzzVerify internal/usage/store:FuzzRead proxy:FuzzRequests \
            cmd/methodgate/internal/policyfile:FuzzEdit internal/admit/routes:FuzzClassify proxy/internal/pending:FuzzScan
# Node, the gateways and the linter are kept here, outside the checkout.
TOOLS    ?= $(HOME)/.cache/methodgate
LINTER   := v2.15.0
LINT     := $(TOOLS)/golangci-lint-$(LINTER)/golangci-lint

# What the manual links to, which goes into an archive with it.
TABLES   = $(shell find authz cmd internal proxy -name '*.tsv' ! -path '*/testdata/*')
EXAMPLES = deploy/chatbox deploy/grafana deploy/prometheus deploy/systemd deploy/compose/existing.yaml

.PHONY: build demo test e2e e2e-install examples lint bench crowd mutate soak fuzz jsonparse image dist

build:
	$(BUILD) -o bin/methodgate ./cmd/methodgate

demo:
	@go run ./cmd/demo

test:
	@if [ "$$(go env CGO_ENABLED)" = 1 ] && command -v "$$(go env CC | cut -d' ' -f1)" >/dev/null; then \
		set -x; go test -race ./...; \
	elif [ -n "$$REQUIRE_RACE" ]; then \
		echo "REQUIRE_RACE is set, and the race detector needs a C compiler."; exit 1; \
	else \
		echo "There is no C compiler, so the tests run without the race detector."; CGO_ENABLED=0 go test ./...; \
	fi

e2e-install:
	test/e2e/install.sh "$(TOOLS)"

e2e: e2e-install
	E2E_HOME="$(TOOLS)" go test -tags e2e -count=1 -parallel 2 -timeout 60m ./test/e2e $(ARGS)

examples:
	test/examples/install.sh "$(TOOLS)/kube"
	KUBE_HOME="$(TOOLS)/kube" go test -C test/examples -count=1 ./...

lint: $(LINT)
	go vet -tags e2e ./...
	go vet -C test/examples ./...
	go vet -C test/zitadel ./...
	$(LINT) run
	cd test/examples && $(LINT) run
	cd test/zitadel && $(LINT) run

$(LINT):
	GOBIN="$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINTER)

# What a crowd costs a real gateway. ARGS=-crowd=10,100 chooses the sizes.
crowd: e2e-install
	E2E_HOME="$(TOOLS)" go test -tags e2e -timeout 45m ./test/e2e -run '^$$' -bench Crowd -benchtime 1x $(ARGS)

bench:
	@go run ./test/bench $(ARGS)

# Weakens each row of the security tables in turn, and lists the changes that the tests miss.
mutate:
	@go run ./test/mutate $(ARGS)

soak:
	go test -count=1 -timeout 45m -v ./test/soak -full -bench Scale -benchtime 3s $(ARGS)

fuzz:
	set -e; for target in $(FUZZERS); do go test "./$${target%:*}" -run '^$$' -fuzz "$${target#*:}" $(FUZZ); done

# Compares the scanner and a bound key's params with Node's JSON.parse. It needs node on the PATH.
jsonparse:
	@go run ./test/jsonparse $(ARGS)

image:
	$(ENGINE) build --build-arg VERSION=$(VERSION) --build-arg REVISION=$(REVISION) -t methodgate:local $(ARGS) .

dist:
	mkdir -p "$(DIST)" && rm -f "$(DIST)"/methodgate_*.tar.gz
	set -e; for platform in $(PLATFORMS); do \
		os=$${platform%/*} arch=$${platform#*/}; \
		GOOS=$$os GOARCH=$$arch $(BUILD) -o "$(DIST)/methodgate" ./cmd/methodgate; \
		tar -czf "$(DIST)/methodgate_$(VERSION)_$${os}_$$arch.tar.gz" LICENSE README.md CHANGELOG.md CONTRIBUTING.md docs $(TABLES) $(EXAMPLES) -C "$(DIST)" methodgate; \
	done
	cd "$(DIST)" && rm methodgate && $$(command -v sha256sum || echo shasum -a 256) methodgate_*.tar.gz > checksums.txt

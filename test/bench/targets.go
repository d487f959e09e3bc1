package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"text/template"
	"time"

	"methodgate/authz"
	"methodgate/internal/testrig/launch"
)

const key = "mg_bench"

// A target is one way from the client to the upstream. Its command, variables
// and config file are templates over a site.
type target struct {
	name          string
	peer, sidecar bool
	command, env  string
	config        string
}

// A site is where and how a target runs.
type site struct {
	Dir, Listen, Upstream string
	TLS                   bool
	Key                   keyKind
}

func direct() target { return target{name: "no proxy"} }

func sidecar(name, binary string, profile authz.Profile) target {
	return target{name: name, sidecar: true, command: binary, env: `
METHODGATE_LISTEN={{.Listen}} METHODGATE_UPSTREAM={{.Upstream}} METHODGATE_ADMIN_LISTEN=127.0.0.1:0
METHODGATE_PROFILE=` + string(profile) + `
{{if .TLS}}METHODGATE_TLS_CERT_FILE={{.Dir}}/tls.pem METHODGATE_TLS_KEY_FILE={{.Dir}}/tls.pem{{end}}
{{if .Key}}METHODGATE_UPSTREAM_TOKEN=token METHODGATE_POLICY_FILE={{.Dir}}/config HOME={{.Dir}}{{end}}`,
		config: "keys: [{name: bench, scopes: [operator.write], {{.Key}}, hash: '" + authz.HashKey(key).String() + "'}]"}
}

func nginx() target {
	return target{name: "nginx", peer: true, command: "nginx -e stderr -c {{.Dir}}/config", config: `
daemon off; pid {{.Dir}}/pid; worker_processes auto; worker_rlimit_nofile 16384;
events { worker_connections 16000; }
http {
	access_log off; keepalive_requests 1000000;
	upstream kept { server {{.Upstream}}; keepalive 64; keepalive_requests 1000000; }
	client_body_temp_path {{.Dir}}; proxy_temp_path {{.Dir}};
	fastcgi_temp_path {{.Dir}}; uwsgi_temp_path {{.Dir}}; scgi_temp_path {{.Dir}};
	server {
		listen {{.Listen}} reuseport {{if .TLS}}ssl; ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;
		ssl_certificate {{.Dir}}/tls.pem; ssl_certificate_key {{.Dir}}/tls.pem{{end}};
		location /v1/ { proxy_pass http://kept; proxy_http_version 1.1; proxy_set_header Connection ""; }
		location / {
			proxy_pass http://{{.Upstream}};
			proxy_http_version 1.1; proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;
			proxy_buffer_size 64k; proxy_buffers 4 64k;
		}
	}
}`}
}

func haproxy() target {
	return target{name: "HAProxy", peer: true, command: "haproxy -db -f {{.Dir}}/config", config: `
global
	maxconn 6000
listen bench
	mode http
	timeout connect 10s
	timeout client 5m
	timeout server 5m
	bind {{.Listen}} {{if .TLS}}ssl crt {{.Dir}}/tls.pem ciphersuites TLS_AES_128_GCM_SHA256{{end}}
	server upstream {{.Upstream}}
`}
}

func caddy() target {
	return target{
		name:    "Caddy",
		peer:    true,
		command: "caddy run --adapter caddyfile --config {{.Dir}}/config",
		env:     "HOME={{.Dir}}",
		config: `{
	admin off
	auto_https off
	ocsp_stapling off
	default_bind 127.0.0.1
}
http{{if .TLS}}s{{end}}://{{.Listen}} {
	{{if .TLS}}tls {{.Dir}}/tls.pem {{.Dir}}/tls.pem{{end}}
	reverse_proxy {{.Upstream}}
}
`,
	}
}

// A server is a running target.
type server struct {
	target
	addr    string
	tls     *tls.Config
	http    bool
	process *launch.Process // nil if there is no proxy
}

func (s *server) stop() {
	if s.process != nil {
		s.process.Stop()
	}
}

func (b *bench) start(ctx context.Context, peer target, work load) (*server, error) {
	s := &server{target: peer, addr: b.upstream.Addr().String(), http: work.http}
	if peer.command == "" {
		return s, nil
	}
	dir, dirErr := os.MkdirTemp(b.dir, "")
	free, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err := errors.Join(dirErr, err); err != nil {
		return nil, err
	}
	at := site{Dir: dir, Listen: free.Addr().String(), Upstream: s.addr, TLS: work.tls, Key: work.key}
	s.addr = at.Listen
	if work.tls {
		s.tls, err = launch.WriteCertificate(dir + "/tls.pem")
	}
	if err := errors.Join(err, free.Close(), os.WriteFile(dir+"/config", []byte(at.expand(peer.config)), 0o600)); err != nil {
		return nil, err
	}
	args := strings.Fields(at.expand(peer.command))
	cmd := exec.CommandContext(context.WithoutCancel(ctx), args[0], args[1:]...) // stop ends its workers too
	cmd.Env = append(strings.Fields(at.expand(peer.env)), "LC_ALL=C")
	s.process, err = launch.Run(cmd)
	if err != nil {
		return nil, err
	}
	for range 500 {
		var w *wire
		w, err = s.dial(ctx)
		if err == nil {
			return s, w.Close()
		}
		time.Sleep(10 * time.Millisecond)
	}
	s.stop()
	return nil, fmt.Errorf("%s did not start: %w\n%s", peer.name, err, &s.process.Stderr)
}

func (at site) expand(text string) string {
	var out strings.Builder
	if err := template.Must(template.New("").Parse(text)).Execute(&out, at); err != nil {
		panic(err) // the templates are constants
	}
	return out.String()
}

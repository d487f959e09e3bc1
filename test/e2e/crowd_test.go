//go:build e2e

package e2e

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn/usertoken"
	"methodgate/internal/testrig/standin"
)

var (
	crowdSizes = flag.String("crowd", "10,100,1000", "the numbers of people for BenchmarkCrowd")
	crowdAlone = flag.Int("alone", 300, "the most people whom BenchmarkCrowd sends to the gateway alone")
)

// A meter is a TCP relay in front of the gateway. It counts the bytes that the gateway
// sends, and the upgrades that it refuses with 503.
type meter struct {
	addr           string
	bytes, refused atomic.Int64
}

func (m *meter) Write(p []byte) (int, error) {
	m.bytes.Add(int64(len(p)))
	if strings.HasPrefix(string(p[:min(len(p), 12)]), "HTTP/1.1 503") {
		m.refused.Add(1)
	}
	return len(p), nil
}

func newMeter(b *testing.B, target string) *meter {
	listener := must(new(net.ListenConfig).Listen(b.Context(), "tcp", "127.0.0.1:0"))
	b.Cleanup(func() { listener.Close() })
	m := &meter{addr: listener.Addr().String()}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			server, err := new(net.Dialer).DialContext(b.Context(), "tcp", target)
			if err != nil {
				client.Close()
				continue
			}
			go func() { _, _ = io.Copy(server, client); server.Close() }()
			go func() { _, _ = io.Copy(io.MultiWriter(m, client), server); client.Close() }()
		}
	}()
	return m
}

// settle waits until the gateway has been quiet for a second, but for its ticks.
func (m *meter) settle() int64 {
	for {
		before := m.bytes.Load()
		time.Sleep(time.Second)
		if now := m.bytes.Load(); now-before < 2000 {
			return now
		}
	}
}

// A crowd is people who each have the Control UI open.
type crowd struct {
	meter *meter
	url   string
	login func(i int) (_ standin.Login, session string)
}

// join signs in and makes the calls that the UI makes for its first screen. Like the UI, it
// tries again after a refusal that says so.
func (c *crowd) join(ctx context.Context, i int) (*standin.Client, error) {
	login, session := c.login(i)
	login.Browser = true
	login.Caps = []string{"tool-events"}
	login.Options.HTTPHeader = http.Header{"Origin": {"http://claw.example.com"}}
	for {
		client, err := standin.Dial(ctx, c.url, login)
		switch {
		case err == nil && client.Hello.OK:
			for _, request := range []string{
				`sessions.subscribe {}`, `sessions.list {"agentId":"shop","limit":200}`, `chat.startup {"sessionKey":"KEY","limit":80}`,
				`sessions.viewers.set {"sessionKeys":["KEY"]}`, `sessions.messages.subscribe {"key":"KEY"}`,
			} {
				method, params, _ := strings.Cut(strings.Replace(request, "KEY", session, 1), " ")
				if answer, err := client.Call(ctx, method, params); err != nil || !answer.OK {
					return nil, fmt.Errorf("%s: %w %s", method, err, answer.Raw)
				}
			}
			client.Events = nil
			return client, nil
		case err == nil && client.Hello.Error.Code != "UNAVAILABLE":
			return nil, errors.New(string(client.Hello.Raw))
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case err == nil:
			_ = client.CloseNow()
		}
		time.Sleep(time.Second)
	}
}

// turns returns the medians of the bytes and the seconds of a turn with a reply of 2 kB.
func (c *crowd) turns(b *testing.B, speaker *standin.Client, name string) (bytes, seconds float64) {
	var sizes, times []float64
	for i := range 7 {
		before := c.meter.settle()
		start := time.Now()
		converse(b, speaker, fmt.Sprint("agent:shop:", name, i), "word-long")
		times = append(times, time.Since(start).Seconds())
		sizes = append(sizes, float64(c.meter.settle()-before))
		speaker.Events = nil
	}
	slices.Sort(sizes)
	slices.Sort(times)
	return sizes[len(sizes)/2], times[len(times)/2]
}

// measure lets all join at once, and has one more person talk before and after.
func (c *crowd) measure(b *testing.B, size int) {
	ctx, cancel := context.WithTimeout(b.Context(), 10*time.Minute)
	defer cancel()
	speaker := must(c.join(ctx, size))
	defer speaker.CloseNow() //nolint:errcheck // the benchmark is over
	converse(b, speaker, "agent:shop:warm", "word-long")
	bytesAlone, secondsAlone := c.turns(b, speaker, "alone")

	before := c.meter.settle()
	start := time.Now()
	var joining sync.WaitGroup
	for i := range size {
		joining.Add(1)
		go func() {
			client, err := c.join(ctx, i)
			if err != nil {
				b.Error(err)
			}
			joining.Done()
			for err == nil { // until ctx ends, which closes it
				var message io.Reader
				if _, message, err = client.Reader(ctx); err == nil {
					_, err = io.Copy(io.Discard, message)
				}
			}
		}()
	}
	keepAlive(b, speaker, &joining)
	b.ReportMetric(time.Since(start).Seconds(), "join-s")
	b.ReportMetric(float64(c.meter.settle()-before)/1e6, "join-MB")
	b.ReportMetric(float64(c.meter.refused.Load()), "503s")

	bytes, seconds := c.turns(b, speaker, "crowd")
	b.ReportMetric(bytes/1e3, "turn-kB")
	b.ReportMetric(bytes/bytesAlone, "turn-bytes/nobody")
	b.ReportMetric(seconds, "turn-s")
	b.ReportMetric(seconds/secondsAlone, "turn-time/nobody")
	b.ReportMetric(0, "ns/op")
}

// keepAlive has a client read now and then until all are in, or the gateway would drop it for want of a pong.
func keepAlive(b *testing.B, client *standin.Client, joining *sync.WaitGroup) {
	joined := make(chan struct{})
	go func() {
		joining.Wait()
		close(joined)
	}()
	for {
		select {
		case <-joined:
			return
		case <-time.After(5 * time.Second):
			allowed(b, client, "health")
			client.Events = nil
		}
	}
}

// BenchmarkCrowd measures what a crowd costs the real gateway, through the sidecar with
// users' tokens, and with no sidecar. Run it with make crowd.
func BenchmarkCrowd(b *testing.B) {
	for text := range strings.SplitSeq(*crowdSizes, ",") {
		size := must(strconv.Atoi(text))
		b.Run(fmt.Sprint(size, " through methodgate"), func(b *testing.B) {
			g := peopleGateway(b)
			m := newMeter(b, g.addr())
			f := g.keyFile(b)
			key := &authz.Key{Name: "crowd", Sessions: authz.PerUser}
			key.Hash = authz.HashKey(f.key(b, "add crowd --scopes write --agent shop --sessions per-user --user-budget 1M/day"))
			s := g.sidecar(b, append(f.env, "METHODGATE_UPSTREAM="+m.addr)...)
			people := crowd{meter: m, url: s.URL(), login: func(i int) (standin.Login, string) {
				return withToken(must(usertoken.Issue(key, fmt.Sprint("user", i), time.Hour, token)).Token), "agent:shop:main"
			}}
			people.measure(b, size)
			_, peak, _ := strings.Cut(readFile(fmt.Sprintf("/proc/%d/status", s.Cmd.Process.Pid)), "VmHWM:")
			b.ReportMetric(must(strconv.ParseFloat(strings.Fields(peak)[0], 64))/1024, "peak-MiB")
		})
		size = min(size, cmp.Or(*crowdAlone, size))
		b.Run(fmt.Sprint(size, " at the gateway alone"), func(b *testing.B) {
			g := peopleGateway(b)
			m := newMeter(b, g.addr())
			login := paired("operator", write) // one device, as a key has
			people := crowd{meter: m, url: "ws://" + m.addr, login: func(i int) (standin.Login, string) {
				return login, fmt.Sprint("agent:shop:user", i)
			}}
			people.measure(b, size)
		})
	}
}

//go:build e2e

package e2e

import (
	"bytes"
	"image"
	"image/color"
	"image/png"
	"math/rand/v2"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"
)

// drawPNG returns a PNG of the given width. With noise it does not compress.
func drawPNG(width int, noise bool) []byte {
	drawn := image.NewRGBA(image.Rect(0, 0, width, width*2/3))
	random := rand.New(rand.NewPCG(1, 2))
	for y := range width {
		for x := range width {
			shade := color.RGBA{R: uint8(40 + 180*y/width), G: uint8(120 + 100*x/width), B: 220, A: 255}
			if noise {
				shade.R, shade.G, shade.B = uint8(random.Int()), uint8(random.Int()), uint8(random.Int())
			}
			drawn.Set(x, y, shade)
		}
	}
	var encoded bytes.Buffer
	_ = png.Encode(&encoded, drawn) // a buffer takes all
	return encoded.Bytes()
}

// showsPicture waits until the page has loaded a picture of that width.
func (p *page) showsPicture(width string) {
	p.t.Helper()
	const widths = `[...document.querySelectorAll("img")].map((img) => "<" + img.naturalWidth + ">").join("")`
	eventually(p.t, "a picture "+width+" wide", func() bool { return strings.Contains(p.result("eval", widths), "<"+width+">") })
}

// TestADayInTheControlUI starts from the README's lines, on a gateway with its defaults.
func TestADayInTheControlUI(t *testing.T) {
	g := pricedGateway(t, "cheap")
	f := g.keyFile(t)
	keys := map[string]string{}
	for _, name := range []string{"alice", "bob"} {
		out := f.shell(t, strings.ReplaceAll(lineOf("README.md", "invite alice"), "alice", name)+" --yes")
		keys[name] = regexp.MustCompile(`mg_\S+`).FindString(out)
	}
	if strings.Contains(readFile(g.home+"/openclaw.json"), `"media"`) {
		t.Error("the patch takes descriptions of pictures from all agents, though this model needs none")
	}
	s := g.sidecar(t, f.env...)
	g.expectDoctor(t, 0, append(f.env, "METHODGATE_ADMIN_LISTEN="+s.Admin), "ok      spending of agent alice", "can read its person's notes")
	files := t.TempDir()
	writeFile(t, files+"/lake.png", string(drawPNG(301, false)))
	writeFile(t, files+"/alicesecret.pdf", "%PDF-1.4\n%alicesecret\n")

	hers, his, profile := newTap(t, s.Addr), newTap(t, s.Addr), t.TempDir()
	alice := openBrowser(t, profile, hers.addr, "http://"+hers.addr+"/#token="+keys["alice"])
	bob := openPage(t, his.addr, "http://"+his.addr+"/#token="+keys["bob"])
	alice.chat("alicesecret word-hello", "heard-hello")
	bob.chat("bobsecret word-hi", "heard-hi")

	alice.command("attach", files+"/lake.png")
	alice.chat("word-photo", "heard-photo")
	alice.command("attach", files+"/alicesecret.pdf")
	alice.chat("word-pdf", "heard-pdf")
	workspace := field(t, allowed(t, connect(t, g.url(), paired("operator", admin)), "agents.files.list", `{"agentId":"alice"}`), "workspace")
	check(t, os.WriteFile(workspace+"/chart.png", drawPNG(202, false), 0o600))
	alice.chat("word-give path=chart.png", "heard-give")
	alice.showsPicture("202")
	alice.chat("Remember this. word-note note=alicesecretkite", "heard-note")

	hers.cut()
	eventually(t, "a new connection", func() bool { return strings.Count(alice.Stdout.String(), `"type":"hello-ok"`) > 1 })
	alice.chat("word-back", "heard-back")

	// The next morning.
	alice.quit()
	alice = openBrowser(t, profile, hers.addr, "http://"+hers.addr+"/")
	alice.shows("heard-back")
	alice.showsPicture("202")
	alice.command("eval", `document.querySelector(".chat-thread").scrollTop = 0`)
	alice.showsPicture("301")
	text := alice.look("morning")
	contains(t, text, "alice", "alicesecret.pdf")
	deadEnd := regexp.MustCompile(`Unavailable|unauthorized|not available|Owner|Full Access|Could not|Error\b|[Ff]ailed to|Delivery failed|Retry`)
	for _, path := range []string{"", "dashboards", "automations", "plugins", "systems", "usage", "sessions", "tasks", "agents"} {
		if path != "" {
			alice.command("goto", "http://"+hers.addr+"/"+path)
			text = alice.look(path)
		}
		if found := deadEnd.FindString(text); found != "" {
			t.Errorf("/%s says %q:\n%s", path, found, text)
		}
		if path == "usage" {
			contains(t, text, "of $1 today")
		}
	}
	for _, who := range []*page{alice, bob} {
		g.prompts.Reset()
		who.command("goto", "http://"+map[*page]*tap{alice: hers, bob: his}[who].addr+"/new")
		who.command("say", "What did I tell you? word-next")
		who.shows("heard-next")
		if strings.Contains(g.prompts.String(), "alicesecretkite") != (who == alice) {
			t.Errorf("Alice's note is not in her next chat alone")
		}
	}
	if lines := strings.Count(s.Stdout.String(), "\n"); lines > 60 {
		t.Errorf("the day wrote %d lines to the audit log:\n%s", lines, &s.Stdout)
	}

	alice.command("goto", "http://"+hers.addr+"/new")
	alice.command("say", "Could you paint me the lake at dawn?")
	alice.showsPicture("202")
	alice.command("reload", "yes")
	alice.showsPicture("202")
	alice.command("click", "Session context usage")
	contains(t, alice.look("ring"), "of $1 today")
	f.key(t, "edit alice --budget $0.05/day")
	time.Sleep(2 * time.Second)
	alice.command("say", "word-more")
	alice.shows("your budget for this day is spent")
	alice.look("spent")
	bob.command("say", "word-still")
	bob.shows("heard-still")

	if strings.Contains(his.String(), "alicesecret") || strings.Contains(hers.String(), "bobsecret") || strings.Contains(hers.String(), token) {
		t.Error("something of one has reached the other")
	}
	f.key(t, "rotate alice")
	alice.shows("Your link no longer works")
	alice.command("goto", "http://"+hers.addr+"/")
	alice.await("the browser to be signed out", func(h happening) bool { return h.Received.Error.Details.Code == "AUTH_DEVICE_TOKEN_MISMATCH" })
}

func TestTwoPeopleOfOneAgent(t *testing.T) {
	g := peopleGateway(t, `{"agents":{"entries":{"shop":{"identity":{"avatar":"face.png"}}}}}`)
	f := g.keyFile(t)
	alice := f.key(t, "add alice --for chat --agent shop --sessions private")
	bob := f.key(t, "add bob --for chat --agent shop --sessions private")
	kiosk := f.key(t, "add kiosk --for chat --agent shop")
	s := g.sidecar(t, f.env...)

	t.Run("one browser", func(t *testing.T) {
		line := newTap(t, s.Addr)
		home := "http://" + line.addr + "/"
		profile := t.TempDir()
		ui := openBrowser(t, profile, line.addr, home+"#token="+alice)
		ui.chat("word-first", "heard-first")
		contains(t, ui.Stdout.String(), `"mainSessionKey":"agent:shop:mgp`) // so a link in this very tab is safe too
		ui.quit()
		ui = openBrowser(t, profile, line.addr, home)
		ui.shows("heard-first")
		line.down.Store(true)
		line.cut()
		ui.shows("Reconnecting")
		ui.command("say", "alicequeued word-queued")
		ui.command("type", "alicedraft")
		ui.look("queued")
		ui.command("goto", home+"sw.js") // her tab keeps its queue, and does not connect meanwhile
		line.down.Store(false)
		ui.command("tab", home+"#token="+bob)
		ui.look("bob")
		ui.command("say", "word-bobs")
		ui.shows("heard-bobs")
		if text := ui.look("bob2") + ui.result("eval", `document.querySelector("textarea").value`); regexp.MustCompile(`alice|heard-first`).MatchString(text) {
			t.Errorf("Bob sees\n%s", text)
		}
		ui.command("back", "yes")
		ui.command("goto", home)
		ui.look("hertab")
		ui.command("reload", "yes")
		ui.look("hertab2")
		if strings.Contains(g.prompts.String(), "alicequeued") || strings.Contains(g.prompts.String(), "alicedraft") {
			t.Error("Alice's words were sent as Bob's")
		}
	})

	t.Run("uploads", func(t *testing.T) {
		upload := func(key string) string {
			c := connect(t, s.URL(), withToken(key))
			allowed(t, c, "chat.send", `{"sessionKey":"files","message":"word-up","idempotencyKey":"up",
				"attachments":[{"type":"file","mimeType":"text/plain","fileName":"a.txt","content":"cHJpdmF0ZQ=="}]}`)
			awaitReply(t, c, "up")
			return regexp.MustCompile(`media://inbound/[^"]+`).FindString(allowed(t, c, "chat.history", `{"sessionKey":"files"}`))
		}
		hers, shared := upload(alice), upload(kiosk)
		converse(t, connect(t, s.URL(), withToken(bob)), "files", "look at "+hers+" word-look")
		media := "http://" + s.Addr + "/__openclaw__/assistant-media?sessionKey=files&agentId=shop&source="
		for key, source := range map[string]string{alice: hers, kiosk: shared} {
			ticket := field(t, expect(t, 200, "GET", media+source+"&meta=1", key, ""), "mediaTicket")
			contains(t, expect(t, 200, "GET", strings.Replace(media, "=files", "=agent:shop:files", 1)+source+"&mediaTicket="+ticket, "", ""), "private")
			expect(t, 403, "GET", media+source+"&meta=1", bob, "")
			expect(t, 403, "GET", media+source, bob, "")
			for _, other := range []string{hers, shared, "AGENTS.md", g.home + "/workspaces/main/AGENTS.md"} {
				if status, _ := fetch(t, "GET", media+other+"&mediaTicket="+ticket, "", ""); other != source && status == 200 {
					t.Errorf("a ticket for %s opens %s", source, other)
				}
				if other != source {
					expect(t, 403, "GET", media+other+"&meta=1&source="+source, key, "")
				}
			}
		}
		check(t, os.WriteFile(g.home+"/workspaces/shop/face.png", drawPNG(48, false), 0o600))
		for _, key := range []string{alice, kiosk} {
			contains(t, expect(t, 200, "GET", "http://"+s.Addr+"/avatar/shop", key, ""), "PNG")
			expect(t, 403, "GET", "http://"+s.Addr+"/avatar/main", key, "")
		}
	})
}

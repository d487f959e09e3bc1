// Opens a page in Chromium and prints what happens on its WebSockets, a JSON
// line each. Lines on standard input are commands: {"send": text} writes to the
// page's own socket, {"say": text} types a chat message, {"await": text} waits for text on the
// page, {"click": label}, {"search": text} and {"press": key} use it, {"sync": id} reports that all
// earlier commands are done, {"reload": true} reloads it, and {"screenshot": path} saves a picture.
import { createRequire } from "node:module";
import { createInterface } from "node:readline";

const [modules, executablePath, url, sidecar] = process.argv.slice(2);
const { chromium } = createRequire(`${modules}/`)("playwright-core");
const print = (line) => console.log(JSON.stringify(line));

const browser = await chromium.launch({
  executablePath,
  args: [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync", "--no-proxy-server",
    `--host-resolver-rules=MAP claw.example.com ${sidecar}, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`,
  ],
});
const page = await browser.newPage({ viewport: { width: 1280, height: 720 } });
page.on("websocket", (socket) => {
  socket.on("framesent", ({ payload }) => print({ sent: JSON.parse(payload) }));
  socket.on("framereceived", ({ payload }) => print({ received: JSON.parse(payload) }));
  socket.on("close", () => print({ closed: true }));
});
page.on("response", (r) => print({ path: new URL(r.url()).pathname, status: r.status(), picture: r.headers()["content-type"]?.startsWith("image/") }));
await page.addInitScript(() => {
  const send = WebSocket.prototype.send;
  WebSocket.prototype.send = function (data) {
    window.lastSocket = this;
    send.call(this, data);
  };
});
await page.goto(url);

for await (const line of createInterface({ input: process.stdin })) {
  const command = JSON.parse(line);
  if (command.send) await page.evaluate((text) => window.lastSocket.send(text), command.send);
  if (command.say) {
    const composer = page.locator("textarea:visible:enabled").last();
    await composer.fill(command.say, { timeout: 80000 });
    await composer.press("Enter");
  }
  if (command.click) await page.getByLabel(command.click).locator("visible=true").first().click({ timeout: 80000 });
  if (command.search) {
    await page.getByLabel("Open command palette").locator("visible=true").first().click({ timeout: 80000 });
    await page.getByText("newline", { exact: false }).first().waitFor({ timeout: 80000 }); // in its footer
    await page.keyboard.insertText(command.search);
  }
  if (command.press) await page.keyboard.press(command.press);
  if (command.sync) print({ synced: command.sync });
  if (command.await) {
    await page.getByText(command.await).first().waitFor({ timeout: 80000 }).catch(() => {});
    print({ text: await page.locator("body").innerText(), awaited: command.await });
  }
  if (command.reload) {
    await page.reload();
    print({ reloaded: true });
  }
  if (command.screenshot) {
    await page.waitForTimeout(3000);
    await page.screenshot({ path: command.screenshot });
    print({ text: await page.locator("body").innerText() });
  }
}
await browser.close();

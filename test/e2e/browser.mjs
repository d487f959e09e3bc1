// Opens a page in Chromium and prints what happens on its WebSockets, a JSON
// line each. Lines on standard input are commands: {"send": text} writes to the
// page's own socket, {"say": text} types a chat message, {"await": text} waits for text on the
// page, {"click": label}, {"search": text} and {"press": key} use it, {"sync": id} reports that all
// earlier commands are done, {"reload": true} reloads it, and {"screenshot": path} saves a picture.
// {"tab": url} opens another tab and {"back": true} returns to the first, {"goto": url} leaves the page,
// {"type": text} types with no Enter, {"attach": path} adds a file, {"clickText": text} clicks on a text,
// {"login": name} fills in the form of provider.mjs, {"width": pixels} resizes the page, {"scheme": "dark"} sets its colours,
// {"fill": "selector = text"} fills in a field, {"history": true} presses Back, {"download": text} clicks on a text and prints the file,
// {"height": pixels} resizes it the other way,
// and {"eval": source} prints what an expression gives. The browser keeps its storage in a folder.
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { createInterface } from "node:readline";

const [modules, executablePath, url, sidecar, profile] = process.argv.slice(2);
const { chromium } = createRequire(`${modules}/`)("playwright-core");
const print = (line) => console.log(JSON.stringify(line));

const browser = await chromium.launchPersistentContext(profile, {
  viewport: { width: 1280, height: 720 },
  executablePath,
  args: [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync", "--no-proxy-server",
    `--host-resolver-rules=MAP claw.example.com ${sidecar}, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost`,
  ],
});
await browser.addInitScript(() => {
  const send = WebSocket.prototype.send;
  WebSocket.prototype.send = function (data) {
    window.lastSocket = this;
    send.call(this, data);
  };
});
async function openTab(address) {
  const tab = await browser.newPage();
  tab.on("websocket", (socket) => {
    socket.on("framesent", ({ payload }) => print({ sent: JSON.parse(payload) }));
    socket.on("framereceived", ({ payload }) => print({ received: JSON.parse(payload) }));
    socket.on("close", () => print({ closed: true }));
  });
  tab.on("response", (r) => print({ path: new URL(r.url()).pathname, status: r.status(), picture: r.headers()["content-type"]?.startsWith("image/") }));
  await tab.goto(address, { timeout: 80000 });
  return tab;
}
const first = await openTab(url);
let page = first;

for await (const line of createInterface({ input: process.stdin })) {
  const command = JSON.parse(line);
  if (command.send) await page.evaluate((text) => window.lastSocket.send(text), command.send);
  if (command.say || command.type) {
    const composer = page.locator("textarea:visible:enabled").last();
    await composer.fill(command.say ?? command.type, { timeout: 80000 });
    if (command.say) await composer.press("Enter");
  }
  if (command.login) {
    await page.getByLabel("Who are you?").fill(command.login, { timeout: 80000 });
    await page.keyboard.press("Enter");
  }
  if (command.width) await page.setViewportSize({ ...page.viewportSize(), width: Number(command.width) });
  if (command.height) await page.setViewportSize({ ...page.viewportSize(), height: Number(command.height) });
  if (command.download) {
    const [file] = await Promise.all([page.waitForEvent("download"), page.getByText(command.download).click()]);
    print({ text: readFileSync(await file.path(), "utf8"), awaited: command.download });
  }
  if (command.scheme) await page.emulateMedia({ colorScheme: command.scheme });
  if (command.tab) page = await openTab(command.tab);
  if (command.back) await (page = first).bringToFront();
  if (command.goto) await page.goto(command.goto, { timeout: 80000 });
  if (command.attach) {
    await page.locator("input[type=file]:not([accept='image/*'])").last().setInputFiles(command.attach, { timeout: 80000 });
    await page.waitForTimeout(1000);
  }
  if (command.clickText) await page.getByText(command.clickText, { exact: true }).locator("visible=true").first().click({ timeout: 80000 });
  if (command.fill) await page.locator(command.fill.split(" = ")[0]).fill(command.fill.split(" = ")[1], { timeout: 80000 });
  if (command.history) await page.goBack({ timeout: 80000 }).catch(() => {}); // the page may lead on
  if (command.eval) print({ text: String(await page.evaluate(command.eval).catch(String)), awaited: command.eval });
  if (command.click) await page.getByLabel(command.click).locator("visible=true").first().click({ timeout: 80000 });
  if (command.search) {
    await page.getByLabel("Open command palette").locator("visible=true").first().click({ timeout: 80000 });
    await page.getByText("newline", { exact: false }).first().waitFor({ timeout: 80000 }); // in its footer
    await page.keyboard.insertText(command.search);
  }
  if (command.press) await page.keyboard.press(command.press);
  if (command.sync) print({ synced: command.sync });
  if (command.await) {
    let text = "";
    for (const deadline = Date.now() + 80000; !text.includes(command.await) && Date.now() < deadline; await page.waitForTimeout(100)) {
      text = await page.locator("body").innerText().catch(String); // the page may be leaving
    }
    print({ text, awaited: command.await });
  }
  if (command.reload) {
    await page.reload();
    print({ reloaded: true });
  }
  if (command.screenshot) {
    await page.waitForTimeout(3000);
    await page.screenshot({ path: command.screenshot });
    print({ text: await page.locator("body").innerText(), awaited: command.screenshot });
  }
}
await browser.close();

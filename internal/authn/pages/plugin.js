
// A plugin of the Control UI. It adds the link to the account, warns of a low budget, and takes the conversation off the screen
// of someone who is no longer let in. The UI activates it at each connect, and ends the activation when the connection closes.
const base = import.meta.url.split("/__openclaw__/")[0];
const pages = base + "/methodgate/";
const leave = (why) => location.replace(`${pages}ended?why=${why}&next=${encodeURIComponent(location.pathname + location.search)}`);
let secret, person, retry, gateway;

async function check(connected) {
  clearTimeout(retry);
  if (!connected) retry = setTimeout(check, 3000);
  const status = await ask(pages + "status", secret).then((answer) => answer.json()).catch(() => ({}));
  if (status.person && !person) await welcome(status.person);
  if (status.person && status.person !== person) location.reload();
  else if (connected) warn(status.warning);
  else if (status.ending === "unsettled") location.reload();
  else if (status.ending) leave(status.ending);
}

// The UI keeps transcripts for the browser, and unsent messages for the tab, whoever's they are.
async function welcome(who) {
  person = who;
  const newToTab = (sessionStorage["methodgate.person"] ?? person) !== person;
  const newToBrowser = localStorage["methodgate.person"] !== person;
  if (newToBrowser || newToTab) await Promise.allSettled(["openclaw-chat-snapshots", "openclaw-session-roster"].map(empty));
  localStorage["methodgate.person"] = sessionStorage["methodgate.person"] = person;
  if (newToTab) goHome(/^openclaw\.control\.(chatComposer|goalOperation)/);
  else checkAddress();
}

function empty(name) {
  return new Promise((done, failed) => {
    const opening = indexedDB.open(name);
    opening.onupgradeneeded = () => opening.transaction.abort(); // there is none
    opening.onerror = failed;
    opening.onsuccess = ({ target: { result: database } }) => {
      const clearing = database.transaction(database.objectStoreNames, "readwrite");
      for (const store of database.objectStoreNames) clearing.objectStore(store).clear();
      clearing.oncomplete = clearing.onabort = done;
      database.close();
    };
  });
}

// Back can lead to the last person's conversation: at another agent, with another tag, or with an id that finds nothing.
async function checkAddress() {
  const [, page, agent, name = ""] = location.pathname.slice(new URL(base + "/").pathname.length - 1).split("/");
  if (!person || !agent || !["chat", "dashboard"].includes(page)) return;
  const tag = /mgp[0-9a-f]{8}-/.exec(name)?.[0] ?? "";
  const shortId = /(?:^|-)([0-9a-f]{8,32})$/.exec(name)?.[1];
  const isOthers = !person.startsWith(`agent:${agent}:${tag}`);
  const found = isOthers || !shortId ? {} : await gateway.request("sessions.resolve", { shortId, allowMissing: true }).catch(() => ({}));
  if (isOthers || (found.ok === false && !found.candidates)) goHome();
}

// The UI saves its state once more as the page goes, so that is when to drop what it must not find again.
function goHome(unwanted) {
  addEventListener("pagehide", () => {
    for (const key of Object.keys(sessionStorage)) if (unwanted?.test(key)) sessionStorage.removeItem(key);
  });
  location.replace(`${base}/chat/${person.split(":")[1]}`);
}

function warn(warning) {
  const seen = "methodgate.warned." + person;
  document.getElementById("methodgate-warning")?.remove();
  if (!warning || localStorage[seen] === warning.id) return;
  const banner = Object.assign(document.createElement("div"), { id: "methodgate-warning", role: "status", textContent: warning.text + " " });
  banner.style.cssText = `position: fixed; top: 3rem; left: 50%; translate: -50%; z-index: 1000; width: max-content; max-width: 90vw;
    padding: 0.5rem 1rem; border-radius: 0.5rem; background: #fef3c7; color: #451a03; box-shadow: 0 2px 8px #0004`;
  const button = banner.appendChild(Object.assign(document.createElement("button"), { textContent: "OK" }));
  button.style.cssText = "font: inherit; margin-left: 0.5rem; padding: 0.25rem 0.75rem; border: 1px solid; border-radius: 0.25rem; background: none; color: inherit";
  button.onclick = () => {
    localStorage[seen] = warning.id;
    banner.remove();
  };
  document.body.append(banner);
}

tabs.onmessage = () => secret && forget().then(() => leave("forgotten"));
addEventListener("popstate", checkAddress);
addEventListener("pageshow", (event) => event.persisted && location.reload());

export default {
  id: "methodgate",
  activate(host) {
    gateway = host;
    secret = keptSecret();
    check(true);
    host.signal.addEventListener("abort", () => check(false));
    host.ui.registerPage({ id: "account", label: "Account", mount: () => void location.replace(pages + "account") });
    host.ui.registerNavigation({ id: "account", label: "Account", icon: "circleUser", page: { id: "account" } });
  },
};

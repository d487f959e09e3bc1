// The Control UI keeps a tab's key in sessionStorage, and the token that stands for it in localStorage.
function keptSecret() {
  const inside = (storage, name) =>
    Object.keys(storage).filter((key) => key.startsWith(name)).map((key) => /mg_[\w.-]+/.exec(storage[key])?.[0]).find(Boolean);
  return inside(sessionStorage, "openclaw.control.token") ?? inside(localStorage, "openclaw.device.auth");
}

// A POST, since the UI's service worker may keep the answer to a GET.
function ask(address, secret) {
  return fetch(address, { method: "POST", headers: secret ? { Authorization: "Bearer " + secret } : {} });
}

// It keeps transcripts and drafts too.
async function forget() {
  sessionStorage.clear();
  localStorage.clear();
  for (const { name } of await indexedDB.databases()) indexedDB.deleteDatabase(name);
}

const tabs = new BroadcastChannel("methodgate");

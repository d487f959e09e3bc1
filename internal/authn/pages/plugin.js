
// A plugin of the Control UI. It adds the link to the account, and takes the conversation off the screen of someone who is no
// longer let in. The UI activates it at each connect, and ends the activation when the connection closes.
const pages = import.meta.url.split("/__openclaw__/")[0] + "/methodgate/";
const leave = (why) => location.replace(`${pages}ended?why=${why}&next=${encodeURIComponent(location.pathname + location.search)}`);
let secret, person, retry;

async function check(connected) {
  clearTimeout(retry);
  if (!connected) retry = setTimeout(check, 3000);
  const status = await ask(pages + "status", secret).then((answer) => answer.json()).catch(() => ({}));
  person ??= status.person;
  if (status.person && status.person !== person) location.reload();
  else if (connected || !status.ending) return;
  else if (status.ending === "unsettled") location.reload();
  else leave(status.ending);
}

tabs.onmessage = () => secret && forget().then(() => leave("forgotten"));

export default {
  id: "methodgate",
  activate(host) {
    secret = keptSecret();
    check(true);
    host.signal.addEventListener("abort", () => check(false));
    host.ui.registerPage({ id: "account", label: "Account", mount: () => void location.replace(pages + "account") });
    host.ui.registerNavigation({ id: "account", label: "Account", icon: "circleUser", page: { id: "account" } });
  },
};

// The script of the owner's page. Every name becomes a text node, and never markup.
const byId = (id) => document.getElementById(id);
const pageSize = 50;
let data, rows, shown, sorting;

function element(name, attributes, ...children) {
  const isSVG = ["rect", "text", "line", "title"].includes(name);
  const made = isSVG ? document.createElementNS(byId("chart").namespaceURI, name) : document.createElement(name);
  for (const [attribute, value] of Object.entries(attributes)) made.setAttribute(attribute, value);
  made.append(...children.filter(Boolean));
  return made;
}

const number = new Intl.NumberFormat("en").format;
const dollars = (amount) => "$" + amount.toFixed(amount > 0 && amount < 0.1 ? 4 : 2);
const share = (row) => Math.max(-1, ...(row.budgets ?? []).map(({ spent, budget }) => spent / budget));
const time = (at) => new Date(at).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short", timeZone: data.time_zone });
const sentence = (text) => text[0].toUpperCase() + text.slice(1);

// A word for a shell. Within single quotes only a single quote means anything.
const word = (text) => (/^[\w@.+][\w@.+-]*$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`);

// commandsFor returns what an owner would do next, each with its command.
function commandsFor({ key, user, blocked, budgets }) {
  const command = (verb, flags, ...operands) =>
    ["methodgate", verb, flags, operands.some((text) => text.startsWith("-")) && "--", ...operands.map(word)].filter(Boolean).join(" ");
  const more = budgets?.[0]?.unit === "tokens" ? "50k" : "$2";
  const doubled = budgets?.map(({ unit, budget, top_up = 0, period }) => `${unit === "usd" ? "$" : ""}${+(2 * (budget - top_up)).toFixed(6)}/${period}`);
  const who = user ? `--user ${word(user)}` : "";
  return [
    budgets && !blocked && ["Give more until it renews", command("topup", who, key.key, more)],
    (key.revoked || blocked) && ["Delete what is left", command("purge", who, key.key)],
    user && !key.revoked && (blocked ? ["Let in again", command("user unblock", "", key.key, user)] : ["Block", command("user block", "", key.key, user)]),
    ...(user !== undefined || key.revoked ? [] : [
      key.expired && ["Renew", command("key edit", "--expires 90d", key.key)],
      key.tokens !== undefined && [doubled ? "Double the budget" : "Set a budget", command("key edit", `--budget ${word(doubled?.join() ?? "$2/day")}`, key.key)],
      ["Replace the key", command("key rotate", "", key.key)],
      ["Revoke", command("key revoke", "", key.key)],
    ]),
  ].filter(Boolean);
}

function nameCell(row) {
  const { key, user } = row;
  const states = [row.blocked && "blocked", key.revoked && "revoked", key.expired && "expired"];
  const kind = user !== undefined ? `user of ${key.key}` : key.sessions ? `${key.sessions} key, agent ${key.agent}` : "key";
  const summary = element("summary", {}, element("bdi", {}, row.name), element("small", {}, [kind, ...states].filter(Boolean).join(", ")));
  const commands = commandsFor(row).flatMap(([task, line]) => [element("dt", {}, task), element("dd", {}, element("code", {}, line))]);
  return [element("details", {}, summary, element("dl", {}, ...commands))];
}

function budgetCell(row) {
  return (row.budgets ?? []).map(({ unit, spent, budget, top_up, period, renews }) => {
    const amount = unit === "usd" ? dollars : number;
    const text = `${amount(spent)} of ${amount(budget)}${unit === "usd" ? "" : " tokens"} ${period === "day" ? "today" : "this " + period}`;
    const meter = element("meter", { value: Math.min(spent / budget, 1), low: 0.8, high: 0.999, optimum: 0, "aria-hidden": true });
    const note = [spent >= budget && "spent", top_up && `${amount(top_up)} topped up`, `renews ${time(renews)}`].filter(Boolean).join(", ");
    return element("div", {}, element("span", spent >= budget ? { class: "spent" } : {}, text), meter, element("small", {}, note));
  });
}

function monthCell(row) {
  if (row.tokens === undefined) return ["not counted"];
  return [dollars(row.cost_usd) + (row.unpriced_tokens ? "+" : ""), element("small", {}, `${number(row.tokens)} tokens`)];
}

const refusalCell = ({ last_refusal: last }) => (last ? [last.reason, element("small", {}, time(last.at))] : []);

const columns = [
  { title: "Name", order: (row) => row.lowerName, cell: nameCell, ascends: true },
  { title: "Month", order: (row) => (row.cost_usd ?? -1) + (row.tokens ?? 0) * 1e-15, cell: monthCell },
  { title: "Budget now", order: share, cell: budgetCell },
  { title: "Connections", order: (row) => row.connections, cell: (row) => [number(row.connections)] },
  {
    title: "Last activity",
    order: (row) => (row.connections ? "now" : row.last_activity ?? ""),
    cell: (row) => [row.connections ? "now" : row.last_activity && time(row.last_activity)],
  },
  { title: "Last refusal", order: (row) => row.last_refusal?.at ?? "", cell: refusalCell },
];

function sortBy(column, ascends) {
  sorting = { column, ascends };
  for (const row of rows) row.order = column.order(row);
  rows.sort((a, b) => ((a.order > b.order) - (a.order < b.order)) * (ascends ? 1 : -1));
  for (const other of columns) other.header.ariaSort = other !== column ? null : ascends ? "ascending" : "descending";
  drawRows(pageSize);
}

// Only a page of rows is drawn, however many there are.
function drawRows(count) {
  const wanted = byId("search").value.trim().toLowerCase();
  const found = rows.filter((row) => row.lowerName.includes(wanted) || row.key.key.toLowerCase() === wanted);
  shown = Math.min(count, found.length);
  const cells = (row) => columns.map(({ title, cell }, i) => element("td", i ? { "data-label": title } : {}, ...cell(row)));
  byId("rows").replaceChildren(...found.slice(0, shown).map((row) => element("tr", {}, ...cells(row))));
  byId("count").textContent = `${number(shown)} of ${number(found.length)}`;
  byId("more").hidden = shown === found.length;
}

// The chart is in dollars, or in tokens if nothing has had a price.
function drawChart() {
  const sum = (field) => data.days.reduce((total, day) => total + day[field], 0);
  const [field, amount] = sum("cost_usd") || !sum("tokens") ? ["cost_usd", dollars] : ["tokens", (tokens) => number(tokens) + " tokens"];
  const most = Math.max(0, ...data.days.map((day) => day[field]));
  const days = new Date(Date.UTC(...data.month.split("-"), 0)).getUTCDate();
  const x = (day) => (100 * day) / days + "%";
  const [top, bottom] = [12, 88];
  const describe = (day) => `${day.day}: ${amount(day[field])}`;

  const bars = data.days.map((day) => {
    const height = Math.max(((bottom - top) * day[field]) / (most || 1), 0.5);
    const place = { x: x(Number(day.day.slice(8)) - 0.9), width: x(0.8), y: bottom - height + "%", height: height + "%" };
    return element("rect", place, element("title", {}, describe(day)));
  });
  const labels = [1, 5, 10, 15, 20, 25, days].map((day) => element("text", { x: x(day - 0.5), y: "98%", "text-anchor": "middle" }, String(day)));
  const lines = [top, bottom].map((y) => element("line", { x1: 0, x2: "100%", y1: y + "%", y2: y + "%" }));
  byId("chart").replaceChildren(...lines, ...bars, ...labels, element("text", { x: 0, y: top - 4 + "%" }, most ? `${amount(most)} a day` : ""));
  byId("chart").ariaLabel = "Spending by day. " + (data.days.map(describe).join("; ") || "Nothing was spent.");
  byId("total").textContent = `${dollars(sum("cost_usd"))} and ${number(sum("tokens"))} tokens in ${monthName(data.month)}`;
}

const monthName = (month) => new Date(month + "-15").toLocaleString("en", { month: "long", year: "numeric" });

function drawState(isWell, headline, ...lines) {
  byId("state").className = isWell ? "" : "bad";
  byId("state").replaceChildren(...[headline, ...lines].map((line, i) => element("p", {}, i ? line : element("strong", {}, line))));
}

async function ask(query) {
  const headers = { Authorization: "Bearer " + (sessionStorage["methodgate.owner"] ?? "") };
  const answer = await fetch(`${address}?${new URLSearchParams(query)}`, { method: "POST", headers }).catch(() => {
    throw new Error("methodgate does not answer. Reload this page to try again.");
  });
  if (!answer.ok) throw new Error(sentence((await answer.json()).error.message.replace("unauthorized: ", "")));
  return answer;
}

function fail(error) {
  byId("data").hidden = true;
  drawState(false, "This page cannot be shown.", error.message);
}

async function load(month) {
  data = await (await ask({ month })).json();
  rows = data.keys.flatMap((key) => [{ ...key, key, name: key.key }, ...(key.users ?? []).map((user) => ({ ...user, key, name: user.user || "(unknown)" }))]);
  for (const row of rows) row.lowerName = row.name.toLowerCase();

  const spent = rows.filter((row) => share(row) >= 1).length;
  const notes = [...data.problems.map((problem) => problem.message), ...(data.caveats ?? [])].map((note) => sentence(note) + ".");
  if (!data.ok) notes.push(element("span", {}, "To see each fix, run ", element("code", {}, "methodgate doctor")));
  if (spent) notes.push(`${number(spent)} ${spent > 1 ? "keys or users have" : "key or user has"} spent a budget.`);
  drawState(data.ok, data.ok ? "All is well." : "Something needs you.", ...notes);

  byId("month").replaceChildren(...data.months.map((other) => new Option(monthName(other), other, false, other === data.month)));
  byId("data").hidden = false;
  drawChart();
  sortBy(sorting?.column ?? columns[1], sorting?.ascends ?? false);
}

async function download() {
  const file = URL.createObjectURL(await (await ask({ month: data.month, format: "csv" })).blob());
  element("a", { href: file, download: `usage-${data.month}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(file), 60_000);
}

// The key leaves the address, so that it is not on the screen or in a bookmark. The tab keeps it for a reload.
function open() {
  const key = new URLSearchParams(location.hash.slice(1)).get("token");
  if (key) sessionStorage["methodgate.owner"] = key;
  history.replaceState(null, "", location.pathname);
  if (sessionStorage["methodgate.owner"]) return load("").catch(fail);
  fail(new Error("Open the link that this command prints: methodgate key add owner --scopes admin"));
}

for (const column of columns) {
  const button = element("button", {}, column.title);
  button.onclick = () => sortBy(column, sorting.column === column ? !sorting.ascends : column.ascends);
  column.header = byId("head").appendChild(element("th", { scope: "col" }, button));
}
byId("search").oninput = () => drawRows(pageSize);
byId("more").onclick = () => drawRows(shown + 4 * pageSize);
byId("month").onchange = ({ target }) => load(target.value).catch(fail);
byId("download").onclick = () => download().catch(fail);
addEventListener("hashchange", open);
open();

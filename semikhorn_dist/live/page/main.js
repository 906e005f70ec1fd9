// What the reader has chosen, and what the page shows of it.

const TICK_MS = 500; // Ages grow, and the banner comes, also while no answer does.
const TABS = ["devices", "silent", "stations"];

const feed = new Feed();
const map = new FloorMap($("canvas"), [$("#card"), $("#controls"), $("#moment")]);
const list = new RowList($("#list"), $("#rows"), name => (tab === "stations" ? goToStation(name) : goTo(name)));
let site, tab = "devices", listed = [], isDue = false;
let selected = null, isFollowing = false, isArriving = false, lookup = "";
// While the past is shown: the time at the slider's end, the time that is wanted, and the moment that has come.
let past = null;

const shown = () => past?.moment ?? feed;
const squeezed = text => text.toLowerCase().replace(/[\s:._-]/g, "");
const complaint = error => (error.status ? error.message : "The history does not answer.");
const radius = position => `± ${+position.radius90.toPrecision(2)} ${site.unit}`;

function select(name, follows = false) {
  selected = name;
  isFollowing = isArriving = follows;
  lookup = "Looking in the history…";
  history.replaceState(null, "", `#${name === null ? "" : new URLSearchParams({ device: name })}`);
  if (past) travel(past.time, past.end);
  else if (name !== null) lookUp(name);
  update();
}

function goTo(name) {
  $("#search").blur();
  select(name, true);
}

// Fetch a device's trail. One that the service has forgotten is shown at the last moment that the history has of it.
async function lookUp(name) {
  try {
    if (feed.devices.has(name)) return await feed.lengthen(feed.devices.get(name));
    const [found] = (await feed.recall({ device: name })).values(), time = found?.position.time;
    if (name !== selected || feed.devices.has(name)) return;
    if (found && found.name !== name) return select(found.name, true);
    lookup = "No device of this name has been heard.";
    if (time !== undefined) travel(time, Math.max(time, latestTime() ?? time));
  } catch (error) {
    lookup = complaint(error);
  } finally {
    update();
  }
}

function goToStation(name) {
  const { number } = feed.health.stations.find(station => station.name === name);
  const floor = site.floors.find(each => each.stations.some(station => station.number === number));
  if (!floor) return;
  $("#search").blur();
  showFloor(floor);
  moveByHand(() => map.centre(floor.stations.find(station => station.number === number)));
}

function showFloor(floor) {
  if (floor && floor !== map.floor) map.show(floor);
  $("#floor").selectedIndex = site.floors.indexOf(map.floor);
}

function moveByHand(move) {
  if (!site) return;
  isFollowing = false;
  move();
  update();
}

function zoom(factor, left, top) {
  if (site) map.zoom(factor, left, top);
  update();
}

// By the clock of the selected device, or else by that of most of those that are heard.
function latestTime() {
  const heard = feed.sorted.filter(device => Date.now() - device.heardAt < 1000 * SILENT_S);
  const times = (heard.length ? heard : feed.sorted).map(device => device.position.time);
  return feed.devices.get(selected)?.position.time ?? median(times);
}

// One question to the history is under way at a time. If the slider has moved on meanwhile, the next follows.
async function travel(time, end) {
  const own = (past ??= {});
  Object.assign(own, { time, end, isAsked: false });
  if (own.isAsking) return;
  own.isAsking = true;
  while (own === past && !own.isAsked) {
    own.isAsked = true;
    const nothing = { time: own.time, devices: new Map(), sorted: [] };
    own.moment = await feed.moment(own.time, selected).catch(error => ({ ...nothing, error }));
    update();
  }
  own.isAsking = false;
}

function goLive() {
  past = null;
  if (feed.devices.has(selected)) lookUp(selected);
  lookup = "It is not heard now.";
  update();
}

function update() {
  if (!isDue) requestAnimationFrame(render);
  isDue = true;
}

function render() {
  isDue = false;
  renderBanner();
  if (!feed.site) return;
  if (site !== feed.site) beginSite();
  const devices = judgeDevices(), stations = judgeStations(), chosen = shown().devices.get(selected);
  const query = squeezed($("#search").value), isFound = item => !query || squeezed(item.name).includes(query);
  const matches = device => tab === "stations" || (isFound(device) && (tab !== "silent" || device.state === "silent"));
  if (chosen && isFollowing) follow(chosen.position, devices);
  renderProblems();
  renderTabs(devices, stations);
  renderList(tab === "stations" ? stations.filter(isFound) : devices.filter(matches), query);
  renderCard(chosen);
  renderTimeline();
  map.draw({ devices, matches, selected: chosen, stations, unit: site.unit });
}

function beginSite() {
  site = feed.site;
  past = null;
  $("#floor").replaceChildren(...site.floors.map(floor => element("option", String(floor.name))));
  $("#floor").hidden = site.floors.length < 2;
  showFloor(site.floors[0]);
  map.fit();
  selectFromAddress();
}

function selectFromAddress() {
  const name = new URLSearchParams(location.hash.slice(1)).get("device");
  select(name, name !== null);
}

function follow(position, devices) {
  showFloor(site.floors.find(floor => floor.name === (position.floor ?? null)));
  const neighbours = () => devices.map(device => device.position).filter(other => other.floor === position.floor);
  if (isArriving) map.approach(position, neighbours());
  else map.centre(position);
  isArriving = false;
}

// Give each device its age and its state.
function judgeDevices() {
  const { time, sorted } = shown(), isPast = time !== undefined, now = Date.now(), { isStale } = feed;
  const problems = new Map(feed.health.problems.filter(each => "device" in each).map(each => [String(each.device), each]));
  for (const device of sorted) {
    device.age = isPast ? time - device.position.time : (now - device.heardAt) / 1000;
    device.problem = isPast ? undefined : problems.get(device.name)?.message;
    device.state = device.age > SILENT_S || (isStale && !isPast) ? "silent" : device.problem ? "troubled" : "ok";
  }
  return sorted;
}

// The faulty ones come first. Without an answer, nothing is known of any.
function judgeStations() {
  const troubled = new Set(feed.health.problems.filter(each => "station" in each).map(each => String(each.station)));
  const stations = feed.health.stations.map(({ number, name, state, age_s }) => {
    const age = (age_s ?? Infinity) + (Date.now() - feed.healthAt) / 1000;
    const own = state !== "ok" ? state : age > SILENT_S ? "silent" : troubled.has(name) ? "has a problem" : "ok";
    const remark = feed.isStale ? "unknown" : own;
    return { number, name, age, remark, state: { ok: "ok", unknown: "unknown", starting: "unknown" }[remark] ?? "faulty" };
  });
  return stations.sort((a, b) => (b.state === "faulty") - (a.state === "faulty") || byName(a, b));
}

function renderBanner() {
  const { failure, isStale } = feed, needsToken = failure?.status === 401;
  const since = feed.site ? ` All that is shown is from ${new Date(feed.answered).toLocaleTimeString()} or before.` : "";
  let trouble = "";
  if (needsToken) trouble = `A token is needed${feed.token ? ", and this one is wrong" : ""}.${since}`;
  else if (failure?.status) trouble = `The service refuses. ${failure.message}${since}`;
  else if (isStale) trouble = `The service does not answer.${since}`;
  else if (feed.health.ready === false) trouble = "The service is starting.";
  write($("#trouble"), trouble);
  Object.assign($("#banner"), { hidden: !trouble, className: isStale ? "" : "mild" });
  $("#login").hidden = !needsToken;
  write($("#status"), isStale ? `no answer for ${duration(feed.unansweredSeconds)}` : past ? "history" : feed.site ? "live" : "connecting…");
  document.title = isStale ? "No answer · Semikhorn" : "Semikhorn live";
}

function renderProblems() {
  const { problems, warnings } = feed.health, holder = $("#problems ul"), MOST = 50;
  const named = ({ message, device, station }) => {
    const name = String(device ?? station ?? "");
    return message.includes(name) ? message : `${name}: ${message}`;
  };
  const others = warnings.filter(warning => !problems.some(problem => problem.message === warning));
  const all = [...new Set([...problems.map(named), ...others])];
  const lines = all.length > MOST ? [...all.slice(0, MOST), `And ${count(all.length - MOST)} more, which /health lists.`] : all;
  $("#problems").hidden = !all.length;
  write($("#problems summary"), counted(all.length, "problem"));
  while (holder.children.length > lines.length) holder.lastChild.remove();
  lines.forEach((line, place) => write(holder.children[place] ?? holder.appendChild(element("li")), line));
}

function renderTabs(devices, stations) {
  const silent = devices.filter(device => device.state === "silent").length;
  const faulty = stations.filter(station => station.state === "faulty");
  const fault = faulty.every(station => station.remark === "silent") ? "silent" : "faulty";
  const badges = {
    devices: [count(devices.length), false],
    silent: [count(silent), silent > 0],
    stations: faulty.length ? [`${count(faulty.length)} ${fault}`, true] : [count(stations.length), false],
  };
  for (const [name, [text, isAlarm]] of Object.entries(badges)) {
    $(`#${name}`).setAttribute("aria-pressed", name === tab);
    $(`#${name} b`).className = isAlarm ? "alarm" : "";
    write($(`#${name} b`), text);
  }
  $("#search").placeholder = tab === "stations" ? "Find a station" : "Find a device";
}

// A name that is just what was typed comes first, so that Enter takes it.
function renderList(items, query) {
  const isExact = item => query && squeezed(item.name) === query;
  listed = [...items.filter(isExact), ...items.filter(item => !isExact(item))];
  list.show(listed, ({ name, state, age, position, remark }) => {
    if (!position) return { look: `station ${state}`, remark, age };
    const floor = site.floors.length > 1 ? `${position.floor} · ` : "";
    return { look: state, remark: floor + radius(position), age, isSelected: name === selected };
  });
  let none = past ? "The history has no position at this time." : "No device has been heard yet.";
  if (past?.moment?.error) none = complaint(past.moment.error);
  else if (query) none = `No name here matches.${tab === "devices" ? " Enter looks for the whole name in the history." : ""}`;
  else if (tab === "silent") none = `No device has been silent for ${SILENT_S} s.`;
  write($("#empty"), listed.length ? "" : none);
}

function renderCard(device) {
  $("#card").hidden = selected === null;
  $("#follow").setAttribute("aria-pressed", isFollowing);
  write($("#chosen"), selected ?? "");
  let heard = past ? "It was not heard at this time." : lookup, place = "", remark = "";
  if (device) {
    const { position, age } = device, isSilent = age > SILENT_S;
    heard = isSilent ? `Silent for ${duration(age)}` : `Heard ${duration(age)} ${past ? "before" : "ago"}`;
    if (past) heard = `At ${clockTime(position.time)}${isSilent ? `, then silent` : ""}`;
    const axes = ["x", "y", "z"].filter(axis => axis in position).map(axis => `${axis} ${position[axis].toFixed(1)}`);
    place = `${axes.join(", ")} ${radius(position)}${"floor" in position ? `, floor ${position.floor}` : ""}`;
    remark = device.problem ?? (position.unfamiliar ? "Its readings are unlike any that the map knows." : "");
  }
  $("#heard").className = device?.state ?? "";
  write($("#heard"), heard);
  write($("#place"), place);
  write($("#remark"), remark);
}

// The slider counts seconds back from the latest position, which stands still while the past is shown.
function renderTimeline() {
  const slider = $("#slider"), end = past?.end ?? latestTime(), back = past ? past.end - past.time : 0;
  const kept = end - (feed.health.history_from ?? -Infinity);
  slider.disabled = end === undefined;
  slider.min = -Math.ceil(Math.max(1, back, Math.min(+$("#span").value, kept > 0 ? kept : Infinity)));
  slider.value = -back;
  write($("#moment"), past ? `${clockTime(past.time)}, ${duration(back)} back` : "");
  $("#timeline").className = past ? "past" : "";
  $("#live").setAttribute("aria-pressed", !past && !feed.isStale);
}

listenForGestures($("canvas"), {
  pan: (right, down) => moveByHand(() => map.pan(right, down)),
  zoom,
  tap: (left, top) => select(map.deviceAt(left, top)?.name ?? null),
});
$("#closer").onclick = () => zoom(ZOOM_STEP);
$("#farther").onclick = () => zoom(1 / ZOOM_STEP);
$("#fit").onclick = () => moveByHand(() => map.fit());
$("#floor").onchange = event => moveByHand(() => showFloor(site.floors[event.target.selectedIndex]));
$("#close").onclick = () => select(null);
$("#follow").onclick = () => {
  isFollowing = !isFollowing;
  update();
};
for (const name of TABS) {
  $(`#${name}`).onclick = () => {
    tab = name;
    $("#list").scrollTop = 0;
    update();
  };
}
$("#search").oninput = () => {
  $("#list").scrollTop = 0;
  render();
};
$("#search").onkeydown = ({ key, target }) => {
  if (key !== "Enter" || !target.value.trim() || !site) return;
  if (listed.length) list.choose(listed[0].name);
  else if (tab === "devices") goTo(target.value.trim());
};
// A row that took the focus from the search would change the layout of a phone under the finger.
$("#rows").onmousedown = event => event.preventDefault();
$("#slider").oninput = ({ target }) => {
  const end = past?.end ?? latestTime();
  if (+target.value === 0) goLive();
  else travel(end + +target.value, end);
  update();
};
$("#live").onclick = goLive;
$("#login").onsubmit = event => {
  event.preventDefault();
  feed.token = encodeURIComponent($("#token").value);
  history.replaceState(null, "", `?token=${feed.token}${location.hash}`);
};
document.onkeydown = event => {
  if (event.target.matches("#search, #token")) return;
  if (event.key === "Escape") select(null);
  if (event.key === "/") {
    event.preventDefault();
    $("#search").focus();
  }
};
$("#list").onscroll = $("#span").onchange = update;
window.onhashchange = selectFromAddress;
// On a phone, the problems would leave the list no room, so they begin as a count.
$("#problems").open = $("aside").clientHeight > 500;
new ResizeObserver(update).observe($("main"));
setInterval(update, TICK_MS);

// A tab that is out of sight asks for nothing.
async function keepAsking() {
  await feed.refresh();
  update();
  setTimeout(() => requestAnimationFrame(keepAsking), 1000 * feed.pauseSeconds);
}
keepAsking();

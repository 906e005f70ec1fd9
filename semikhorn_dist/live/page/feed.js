// What the page knows of the service, and how it asks.

const SILENT_S = 7; // So that silence shows within ten seconds, with time to spare for asking.
const UNANSWERED_S = 5; // A service that is suspended or cut off gives no error, so only the time tells.
const GIVE_UP_S = 20; // On one request.
const POSITIONS_A_SECOND = 4000; // The page asks for about so many, which costs the service little.
const PAUSES_S = [0.25, 2]; // The shortest and the longest between two rounds of asking.
const MOST_POSITIONS = 20000; // Kept of devices that the service has forgotten, or asked for to show a past moment.

class Feed {
  constructor() {
    // The token is passed on as it was typed. It goes in the query, since a proxy may use Authorization for itself.
    this.token = location.search.match(/[?&]token=([^&]*)/)?.[1];
    this.devices = new Map();
    this.sorted = [];
    this.health = { stations: [], problems: [], warnings: [] };
    this.answered = Date.now();
  }

  get unansweredSeconds() { return (Date.now() - this.answered) / 1000; }

  get isStale() { return Boolean(this.failure) || this.unansweredSeconds > UNANSWERED_S; }

  get pauseSeconds() { return clamp(this.devices.size / POSITIONS_A_SECOND, ...PAUSES_S); }

  async get(route, query = {}) {
    const parts = [String(new URLSearchParams(query)), this.token && `token=${this.token}`].filter(Boolean);
    // Under a proxy's login, the page's own address may hold a user and a password, which fetch refuses.
    const url = new URL(`${route}?${parts.join("&")}`, location.origin + location.pathname);
    const answer = await fetch(url, { signal: AbortSignal.timeout(1000 * GIVE_UP_S) });
    const content = await answer.json();
    if (!answer.ok && !("ready" in content)) throw Object.assign(new Error(content.error), { status: answer.status });
    return content;
  }

  async refresh() {
    try {
      const health = await this.get("health"), asked = Date.now();
      if (health.site !== this.site?.id) this.begin({ ...(await this.get("site")), id: health.site });
      Object.assign(this, { health, healthAt: asked });
      this.remember(await this.get("positions"));
      Object.assign(this, { answered: Date.now(), failure: null });
    } catch (error) {
      this.failure = error;
    }
  }

  // Positions on another site mean nothing on this one.
  begin(site) {
    for (const floor of site.floors) {
      if (floor.picture) floor.image = Object.assign(new Image(), { src: floor.picture });
    }
    Object.assign(this, { site, devices: new Map(), sorted: [] });
  }

  // A device that the service has forgotten stays, where it was last, and grows older.
  remember(positions) {
    const now = Date.now(), known = this.devices.size;
    for (const position of positions) {
      const name = String(position.device);
      if (!this.devices.has(name)) this.devices.set(name, { name, trail: [] });
      const device = this.devices.get(name);
      Object.assign(device, { position, heardAt: now - 1000 * position.age_s });
      extend(device.trail, position);
    }
    if (this.devices.size === known) return;
    const latestFirst = [...this.devices.values()].sort((a, b) => b.heardAt - a.heardAt);
    latestFirst.slice(MOST_POSITIONS).forEach(device => this.devices.delete(device.name));
    this.sorted = [...this.devices.values()].sort(byName);
  }

  // The devices of a query of the history, each at its last position there.
  async recall(query) {
    const devices = new Map();
    for (const position of await this.get("history", query)) {
      const name = String(position.device);
      if (!devices.has(name)) devices.set(name, { name, trail: [] });
      extend(Object.assign(devices.get(name), { position }).trail, position);
    }
    return devices;
  }

  // Those that were heard shortly before a time. The more devices there are, the shorter that must be.
  async moment(time, selected) {
    const seconds = clamp(MOST_POSITIONS / this.devices.size, 2, SHORT_TRAIL_S);
    const all = await this.recall({ from: time - seconds, to: time });
    const own = selected === null ? [] : await this.recall({ device: selected, from: time - TRAIL_S, to: time });
    const devices = new Map([...all, ...own]);
    return { time, devices, sorted: [...devices.values()].sort(byName) };
  }

  // Lengthen a device's trail by what it did before the page saw it.
  async lengthen(device) {
    const { time } = device.position, trail = [];
    const past = await this.get("history", { device: device.name, from: time - TRAIL_S, to: device.trail[0].time });
    for (const position of [...past, ...device.trail]) extend(trail, position);
    device.trail = trail;
  }
}

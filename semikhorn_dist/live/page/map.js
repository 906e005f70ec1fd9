// The map: which part of a floor is in view, and how it is drawn.

const FEW = 15; // With more devices in view, their circles and trails would hide each other.
const MOST_LABELS = 60; // With more in view, it would not be clear which mark a name belongs to.
const SHORT_TRAIL_S = 15; // Of a device that is not selected.
const REACH_PX = 22; // How far from a device a finger may land.
const SURROUNDINGS = 12; // So many radii around a device stay in view on coming to it, to find one's bearings.
const ZOOMS = [0.1, 500]; // The least and the most, against the view of the whole floor.

class FloorMap {
  constructor(canvas, covers) {
    this.canvas = canvas;
    this.covers = covers; // The elements that lie over it, under which no name is put.
    this.pen = canvas.getContext("2d");
    const style = getComputedStyle(canvas);
    this.colour = name => style.getPropertyValue(`--${name}`);
    this.marks = [];
  }

  // Another floor of the same site keeps the view, unless that is of the whole floor.
  show(floor) {
    const [left, right, bottom, top] = floor.extent ?? [];
    const corners = floor.extent ? [[left, bottom], [right, top]] : [];
    const points = [...floor.ground, ...floor.walls.flat(), ...corners, ...floor.stations.map(({ x, y }) => [x, y])];
    const [xs, ys] = [0, 1].map(axis => Float64Array.from(points, point => point[axis]).sort());
    const middle = values => (values[0] + values.at(-1)) / 2 || 0;
    const length = values => values.at(-1) - values[0] || 1;
    this.floor = floor;
    this.whole = { x: middle(xs), y: middle(ys), width: length(xs), height: length(ys) };
  }

  fit() { this.own = null; }

  // The centre in the site's coordinates, and the pixels to one of its units.
  get view() { return this.own ?? this.wholeView; }

  get wholeView() {
    const { x, y, width, height } = this.whole;
    return { x, y, scale: 0.86 * Math.min(this.canvas.clientWidth / width, this.canvas.clientHeight / height) || 1 };
  }

  centre({ x, y }) { this.own = { x, y, scale: this.view.scale }; }

  pan(right, down) {
    const { x, y, scale } = this.view;
    this.own = { x: x - right / scale, y: y + down / scale, scale };
  }

  // The pixel at (left, top) stays where it is.
  zoom(factor, left = this.canvas.clientWidth / 2, top = this.canvas.clientHeight / 2) {
    const [right, down] = [left - this.canvas.clientWidth / 2, top - this.canvas.clientHeight / 2];
    this.pan(-right, -down);
    this.own.scale = clamp(this.own.scale * factor, ...ZOOMS.map(zoom => zoom * this.wholeView.scale));
    this.pan(right, down);
  }

  // Centre on a position, and come close enough to tell it from its neighbours.
  approach(position, others) {
    const distances = Float64Array.from(others, other => Math.hypot(other.x - position.x, other.y - position.y)).sort();
    const reach = Math.max(distances[FEW] ?? Infinity, SURROUNDINGS * position.radius90);
    const pixels = Math.min(this.canvas.clientWidth, this.canvas.clientHeight) / 2;
    this.centre(position);
    this.zoom(Math.max(1, pixels / reach / this.view.scale));
  }

  deviceAt(left, top) {
    const distance = mark => Math.hypot(mark.left - left, mark.top - top);
    return this.marks.filter(mark => distance(mark) < REACH_PX).sort((a, b) => distance(a) - distance(b))[0]?.device;
  }

  // Devices have a name, a position, a trail, an age and a state. Those that the search does not match recede.
  draw({ devices, matches, selected, stations, unit }) {
    const { canvas, pen } = this, { clientWidth: width, clientHeight: height } = canvas, { x, y, scale } = this.view;
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, { font: "12px system-ui, sans-serif", lineJoin: "round", lineCap: "round", textBaseline: "middle" });
    this.at = (east, north) => [width / 2 + scale * (east - x), height / 2 - scale * (north - y)];
    const marked = (own, place) => {
      const [left, top] = this.at(place.x, place.y);
      return { ...own, left, top, isInView: left > 0 && left < width && top > 0 && top < height };
    };
    const label = ({ name, age }) => (age > SILENT_S ? `${name} (${duration(age)})` : name);
    const here = devices.filter(device => (device.position.floor ?? null) === this.floor.name);
    const marks = here.map(device => marked({ device, name: label(device) }, device.position));
    const chosen = marks.find(mark => mark.device === selected);
    this.marks = marks.filter(mark => mark.isInView);
    const wanted = this.marks.filter(mark => mark !== chosen && matches(mark.device));
    const posts = this.floor.stations.flatMap(place => {
      const station = stations.find(each => each.number === place.number);
      return station ? [marked(station, place)] : [];
    });

    this.drawGround(scale);
    pen.globalAlpha = 0.2;
    this.drawDots(this.marks.filter(mark => !matches(mark.device)), 2.5);
    pen.globalAlpha = 1;
    for (const mark of wanted.length <= FEW ? wanted : []) {
      const { trail, position, state } = mark.device;
      this.drawCircle(mark, scale, state);
      this.drawTrail(trail.filter(each => each.time >= position.time - SHORT_TRAIL_S), state, 1.5);
    }
    this.drawDots(wanted, wanted.length > 5 * MOST_LABELS ? 3 : 4.5);
    posts.forEach(post => this.drawStation(post));
    if (chosen) this.drawSelected(chosen, scale);

    const faulty = posts.filter(post => post.state === "faulty");
    const isWell = mark => mark.device.state === "ok";
    const named = wanted.length <= MOST_LABELS ? [...wanted].sort((a, b) => isWell(a) - isWell(b)) : [];
    const names = [
      ...(chosen ? [{ ...chosen, colour: "selected", gap: 13 }] : []),
      ...faulty.map(post => ({ ...post, name: `${post.name}: ${post.remark}`, colour: "alarm", gap: 12 })),
      ...named.map(mark => ({ ...mark, colour: "ink", gap: 8 })),
      ...posts.filter(post => post.state !== "faulty").map(post => ({ ...post, colour: "faint", gap: 11 })),
    ];
    this.drawNames(names.filter(name => name.isInView).slice(0, 2 * MOST_LABELS), this.drawScale(scale, unit));
  }

  stroke(points, colour, width) {
    this.pen.beginPath();
    points.forEach(point => this.pen.lineTo(...point));
    Object.assign(this.pen, { strokeStyle: colour, lineWidth: width });
    this.pen.stroke();
  }

  drawGround(scale) {
    const { pen, floor } = this;
    if (floor.image?.complete) {
      const [left, right, bottom, top] = floor.extent;
      pen.save();
      pen.translate(...this.at(left, top));
      pen.scale(scale * (right - left), scale * (top - bottom));
      pen.globalAlpha = 0.6;
      pen.drawImage(floor.image, 0, 0, 1, 1);
      pen.restore();
    }
    pen.fillStyle = this.colour("ground");
    floor.ground.forEach(point => pen.fillRect(...this.at(...point).map(value => value - 1), 2, 2));
    const ink = this.colour("faint");
    floor.walls.forEach(wall => this.stroke(wall.map(end => this.at(...end)), ink, 2));
  }

  drawDots(marks, radius) {
    const { pen } = this;
    for (const state of ["ok", "silent", "troubled"]) {
      const [fillStyle, strokeStyle] = state === "silent" ? ["white", this.colour(state)] : [this.colour(state), "white"];
      Object.assign(pen, { fillStyle, strokeStyle, lineWidth: state === "silent" ? 2 : 1 });
      for (const { left, top } of marks.filter(mark => mark.device.state === state)) {
        pen.beginPath();
        pen.arc(left, top, radius, 0, 2 * Math.PI);
        pen.fill();
        pen.stroke();
      }
    }
  }

  drawCircle({ left, top, device: { position } }, scale, colour) {
    const { pen } = this;
    pen.save();
    Object.assign(pen, { strokeStyle: this.colour(colour), fillStyle: this.colour(colour), lineWidth: 1, globalAlpha: 0.7 });
    pen.setLineDash(position.unfamiliar ? [4, 4] : []);
    pen.beginPath();
    pen.arc(left, top, scale * position.radius90, 0, 2 * Math.PI);
    pen.stroke();
    pen.globalAlpha = position.unfamiliar ? 0 : 0.1;
    pen.fill();
    pen.restore();
  }

  drawTrail(trail, colour, width) {
    this.pen.globalAlpha = 0.55;
    for (const stretch of stretches(trail, this.floor)) {
      this.stroke(stretch.map(({ x, y }) => this.at(x, y)), this.colour(colour), width);
    }
    this.pen.globalAlpha = 1;
  }

  drawSelected(mark, scale) {
    const { pen } = this, colour = this.colour("selected");
    this.drawCircle(mark, scale, "selected");
    this.drawTrail(mark.device.trail, "selected", 2.5);
    const isSilent = mark.device.state === "silent";
    pen.beginPath();
    pen.arc(mark.left, mark.top, 7, 0, 2 * Math.PI);
    Object.assign(pen, { fillStyle: isSilent ? "white" : colour, strokeStyle: isSilent ? colour : "white", lineWidth: 2.5 });
    pen.fill();
    pen.stroke();
  }

  drawStation({ left, top, state }) {
    const size = state === "faulty" ? 11 : 8;
    const corners = [[0, -1.1], [1, 0.7], [-1, 0.7], [0, -1.1]].map(([x, y]) => [left + size * x, top + size * y]);
    this.stroke(corners, "white", 4);
    this.pen.fillStyle = this.colour({ ok: "station", faulty: "alarm", unknown: "silent" }[state]);
    this.pen.fill();
  }

  drawText(text, left, middle, colour) {
    Object.assign(this.pen, { strokeStyle: "white", lineWidth: 4, fillStyle: this.colour(colour) });
    this.pen.strokeText(text, left, middle);
    this.pen.fillText(text, left, middle);
  }

  // Returns the box that it takes.
  drawScale(scale, unit) {
    const power = 10 ** Math.floor(Math.log10(120 / scale)), bottom = this.canvas.clientHeight - 14;
    const length = +([5, 2, 1].find(digit => digit * power * scale <= 120) * power || power).toPrecision(1);
    const right = 14 + scale * length;
    this.stroke([[14, bottom - 4], [14, bottom], [right, bottom], [right, bottom - 4]], this.colour("ink"), 1.5);
    this.drawText(`${length} ${unit}`, 20, bottom - 10, "ink");
    return new DOMRect(14, bottom - 18, right - 14, 18);
  }

  // In the order of their importance, each takes the first free place beside its mark, or is left out.
  drawNames(names, scaleBox) {
    const { pen, canvas } = this, HEIGHT = 15, LETTERS = 32;
    const boxOf = cover => new DOMRect(cover.offsetLeft, cover.offsetTop, cover.offsetWidth, cover.offsetHeight);
    const taken = [scaleBox, ...this.covers.map(boxOf), ...names.map(({ left, top }) => new DOMRect(left - 4, top - 4, 8, 8))];
    const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
    const fits = box => box.left >= 0 && box.top >= 0 && box.right <= canvas.clientWidth && box.bottom <= canvas.clientHeight;
    for (const { name, left, top, colour, gap } of names) {
      const text = name.length > LETTERS ? `${name.slice(0, LETTERS / 2)}…${name.slice(1 - LETTERS / 2)}` : name;
      const isUrgent = colour === "selected" || colour === "alarm";
      pen.font = `${isUrgent ? "bold " : ""}12px system-ui, sans-serif`;
      const { width } = pen.measureText(text);
      const places = [[gap, -HEIGHT / 2], [-gap - width, -HEIGHT / 2], [-width / 2, -gap - HEIGHT], [-width / 2, gap]];
      const boxes = places.map(([x, y]) => new DOMRect(left + x, top + y, width, HEIGHT)).filter(fits);
      const box = boxes.find(each => !taken.some(other => overlap(each, other))) ?? (isUrgent && boxes[0]);
      if (!box) continue;
      taken.push(box);
      this.drawText(text, box.left, box.top + HEIGHT / 2, colour);
    }
  }
}

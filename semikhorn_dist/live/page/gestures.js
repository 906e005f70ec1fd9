// Turns the mouse, fingers and keys on the canvas into pan(right, down), zoom(factor, left, top) and tap(left, top).

const TAP_PX = 6; // A pointer that strays further is dragging.
const KEY_PX = 60;
const ZOOM_STEP = 1.6;

function listenForGestures(canvas, { pan, zoom, tap }) {
  const pointers = new Map();
  let isTap = false;
  const place = event => ({ x: event.offsetX, y: event.offsetY });
  const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);

  canvas.onpointerdown = event => {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, place(event));
    isTap = pointers.size === 1;
  };
  canvas.onpointermove = event => {
    const before = pointers.get(event.pointerId), now = place(event);
    if (!before || (isTap && distance(before, now) < TAP_PX)) return;
    isTap = false;
    pointers.set(event.pointerId, now);
    const other = [...pointers.values()].find(each => each !== now);
    if (other) zoom(distance(now, other) / Math.max(1, distance(before, other)), other.x, other.y);
    else pan(now.x - before.x, now.y - before.y);
  };
  canvas.onpointerup = event => pointers.delete(event.pointerId) && isTap && tap(event.offsetX, event.offsetY);
  canvas.onpointercancel = event => pointers.delete(event.pointerId);
  // Chromium takes a quick lift for a fling even where nothing scrolls, and the next tap would only stop that.
  canvas.addEventListener("touchmove", event => event.preventDefault(), { passive: false });
  canvas.addEventListener("wheel", event => {
    event.preventDefault();
    const notches = event.deltaY / (event.deltaMode ? 3 : 100);
    zoom(ZOOM_STEP ** clamp(-notches / 2, -1, 1), event.offsetX, event.offsetY);
  }, { passive: false });
  canvas.onkeydown = event => {
    const way = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    const steps = { "+": 1, "=": 1, "-": -1 }[event.key];
    if (way) pan(KEY_PX * way[0], KEY_PX * way[1]);
    if (steps && !event.ctrlKey && !event.metaKey) zoom(ZOOM_STEP ** steps);
  };
}

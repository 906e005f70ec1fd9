// A trail is a device's positions over the last stretch of its own time.

const TRAIL_S = 60;
const UNUSUAL = 5; // A step of so many times the trail's usual one, in time or in length, was not seen to be walked.

// Add a position. A clock that goes back begins a new trail, and of two positions at one time the later counts.
function extend(trail, position) {
  if (position.time < trail.at(-1)?.time) trail.length = 0;
  if (position.time === trail.at(-1)?.time) trail.pop();
  trail.push(position);
  while (trail[0].time < position.time - TRAIL_S) trail.shift();
}

// The stretches of a trail that may be drawn as lines on this floor.
function stretches(trail, floor) {
  const steps = trail.slice(1).map((to, place) => {
    const from = trail[place];
    return { from, to, seconds: to.time - from.time, length: Math.hypot(to.x - from.x, to.y - from.y) };
  });
  const longestPause = UNUSUAL * median(steps.map(step => step.seconds));
  const longestStep = UNUSUAL * median(steps.map(step => step.length));
  const found = [];
  for (const { from, to, seconds, length } of steps) {
    const isHere = [from, to].every(end => (end.floor ?? null) === floor.name);
    if (!isHere || seconds > longestPause || length > longestStep + from.radius90 + to.radius90) continue;
    if (found.at(-1)?.at(-1) === from) found.at(-1).push(to);
    else found.push([from, to]);
  }
  return found;
}

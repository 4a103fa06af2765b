// Zooming and scrolling by wheel, by touchpad, and with two fingers.

const ZOOM_A_PIXEL = 1 / 400; // as a logarithm, so that a notch of a wheel is about a third
const PINCH_GAIN = 4; // a touchpad's pinch arrives as small turns of a wheel with Ctrl
const PIXELS_A_LINE = 32;

// The wheel zooms, and it scrolls if it is tilted or Shift is held. `anchorOf` gives the time that is to stay put.
export function steerByWheel(canvas, view, anchorOf) {
  function turn(event) {
    event.preventDefault();
    const scale = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : PIXELS_A_LINE;
    if (event.shiftKey || Math.abs(event.deltaX) > Math.abs(event.deltaY)) {
      view.scroll(scale * (event.deltaX || event.deltaY) * view.secondsAPixel);
    } else {
      view.zoom(Math.exp(scale * event.deltaY * ZOOM_A_PIXEL * (event.ctrlKey ? PINCH_GAIN : 1)), anchorOf(event));
    }
  }
  canvas.addEventListener("wheel", turn, { passive: false });
}

// Two fingers keep hold of the times on which they came down. `onStart` is called when the second one does.
export function steerByFingers(canvas, view, onStart) {
  const fingers = new Map();
  const lift = (event) => fingers.delete(event.pointerId);

  canvas.addEventListener("pointerdown", (event) => {
    if (event.pointerType !== "touch") return;
    fingers.set(event.pointerId, { x: event.offsetX });
    if (fingers.size !== 2) return;
    for (const finger of fingers.values()) finger.time = view.time(finger.x);
    onStart();
  });
  canvas.addEventListener("pointermove", (event) => {
    if (!fingers.has(event.pointerId)) return;
    fingers.get(event.pointerId).x = event.offsetX;
    if (fingers.size !== 2) return;
    const [one, other] = fingers.values();
    const secondsAPixel = Math.abs(one.time - other.time) / Math.max(1, Math.abs(one.x - other.x));
    view.show(view.start, secondsAPixel * view.width);
    view.show((one.time + other.time - (one.x + other.x) * view.secondsAPixel) / 2);
  });
  canvas.addEventListener("pointerup", lift);
  canvas.addEventListener("pointercancel", lift);
}

// The mouse, the finger and the keys, as the slices and the surface both take them.

/** Calls `moved(right, down, event)` in CSS pixels while dragging, and then `ended(hasMoved, event)`. */
function onDrag(element, moved, ended) {
  let last = null;
  let distance = 0;
  element.addEventListener("pointerdown", (event) => {
    if (event.button !== 0 || !event.isPrimary) return;
    element.setPointerCapture(event.pointerId);
    [last, distance] = [event, 0];
  });
  element.addEventListener("pointermove", (event) => {
    if (last?.pointerId !== event.pointerId) return;
    const [right, down] = [event.clientX - last.clientX, event.clientY - last.clientY];
    [last, distance] = [event, distance + Math.hypot(right, down)];
    moved(right, down, event);
  });
  element.addEventListener("lostpointercapture", () => {
    if (last) ended(distance > 3, last);
    last = null;
  });
}

/** `actions` holds a function for each key. The browser keeps its own shortcuts. */
function onKeys(element, actions) {
  element.addEventListener("keydown", (event) => {
    const action = actions[event.key.length === 1 ? event.key.toLowerCase() : event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  });
}

/** By how much a turn of the wheel zooms. Browsers report a pinch as the wheel with Ctrl. */
function zoomOf(event) {
  return event.ctrlKey || event.metaKey ? Math.exp(-clamp(event.deltaY, -25, 25) / 100) : null;
}

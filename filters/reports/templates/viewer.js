// The viewer's state, and the controls that change it.

const MOST_ZOOM = 64;
const NOTCH = 40; // A mouse's wheel reports more than this for a notch, and a touchpad far less.
const GAP = 6; // between the panels, as in viewer.css
const byId = (id) => document.getElementById(id);

class SliceViewer {
  #hovered = null; // the device pixel under the cursor
  #scrolled = 0;
  #place = null;

  constructor(volume, excerpts, surface) {
    Object.assign(this, { volume, excerpts, surface, excerpt: excerpts[0] });
    this.point = [...volume.start]; // the volume's voxel that every view goes through
    this.axis = [1, 2, 0].find((axis) => volume.size[axis] === 1) ?? 1;
    this.figures = [...byId("panels").children];
    byId("axis-tool").hidden = byId("slice-tool").hidden = volume.size.includes(1);
    const [low, high] = volume.window;
    Object.assign(byId("level"), { min: low - (high - low) / 2, max: high + (high - low) / 2 });
    Object.assign(byId("window"), { min: (high - low) / 100, max: 3 * (high - low) });
    this.#connectControls();
    this.#connectKeys();
    for (const figure of this.figures) this.#connectMouse(figure.querySelector("canvas"));
    this.reset();
  }

  reset() {
    const [low, high] = this.volume.window;
    this.#change({ level: (low + high) / 2, window: high - low, zoom: 1, pan: [0, 0] });
  }

  scrollTo(slice) {
    const { excerpt, axis } = this;
    this.point[axis] = excerpt.inVolume(axis, clamp(slice, 0, excerpt.size[axis] - 1));
    this.#change();
  }

  lookAlong(axis) {
    if (!byId("axis-tool").hidden) this.#change({ axis, zoom: 1, pan: [0, 0] });
  }

  show(excerpt) {
    // A slice that misses the block gives way to the block's middle one.
    this.point = this.point.map((index, axis) => {
      const isWithin = index >= excerpt.first[axis] && index <= excerpt.inVolume(axis, excerpt.size[axis] - 1);
      return isWithin || excerpt === this.excerpts[0] ? index : excerpt.inVolume(axis, excerpt.size[axis] >> 1);
    });
    this.surface?.show(excerpt);
    this.#change({ excerpt, zoom: 1, pan: [0, 0] });
  }

  /** What lies at the device pixel `about` stays there. */
  zoomBy(factor, about = null) {
    const { width, height, scale } = this.#place;
    const zoom = clamp(this.zoom * factor, 1, MOST_ZOOM);
    const offset = about ? [about[0] - width / 2, about[1] - height / 2] : [0, 0];
    const pan = this.pan.map((mm, n) => mm + (offset[n] / scale) * (1 - this.zoom / zoom));
    this.#change({ zoom, pan });
  }

  #connectControls() {
    const actions = {
      axis: (value) => this.lookAlong(value),
      excerpt: (value) => this.show(this.excerpts[value]),
      slice: (value) => this.scrollTo(value),
      level: (level) => this.#change({ level }),
      window: (window) => this.#change({ window }),
      zoom: (value) => this.zoomBy(2 ** value / this.zoom),
    };
    byId("viewer").addEventListener("input", ({ target }) =>
      target.id in actions ? actions[target.id](Number(target.value)) : this.#change(),
    );
    byId("reset").addEventListener("click", () => this.reset());
    addEventListener("resize", () => this.#change());
  }

  #connectKeys() {
    const scrollBy = (count) => () => this.scrollTo(this.#place.slice + count);
    onKeys(byId("panels"), {
      ArrowUp: scrollBy(1),
      ArrowRight: scrollBy(1),
      ArrowDown: scrollBy(-1),
      ArrowLeft: scrollBy(-1),
      PageUp: scrollBy(10),
      PageDown: scrollBy(-10),
      Home: scrollBy(-Infinity),
      End: scrollBy(Infinity),
      x: () => this.lookAlong(0),
      y: () => this.lookAlong(1),
      z: () => this.lookAlong(2),
      o: () => byId("outline").click(),
      "+": () => this.zoomBy(1.25),
      "=": () => this.zoomBy(1.25),
      "-": () => this.zoomBy(0.8),
    });
  }

  #connectMouse(canvas) {
    const pixelOf = (event) => {
      const box = canvas.getBoundingClientRect();
      return [event.clientX - box.left, event.clientY - box.top].map((n) => n * devicePixelRatio);
    };
    const hover = (pixel) => {
      this.#hovered = pixel;
      this.#readOut();
    };
    canvas.addEventListener("pointermove", (event) => hover(pixelOf(event)));
    canvas.addEventListener("pointerleave", () => hover(null));
    canvas.addEventListener("wheel", (event) => this.#wheel(event, pixelOf(event)));
    const choose = (hasMoved, event) => {
      const voxel = hasMoved ? null : this.#place.voxel(...pixelOf(event));
      if (voxel) this.point = voxel.map((index, axis) => this.excerpt.inVolume(axis, index));
    };
    onDrag(canvas, (right, down, event) => this.#drag(right, down, event.shiftKey), choose);
  }

  #wheel(event, pixel) {
    if (zoomOf(event)) {
      this.zoomBy(zoomOf(event), pixel);
    } else if (this.excerpt.size[this.axis] > 1) {
      this.#scrolled += event.deltaMode === event.DOM_DELTA_PIXEL ? event.deltaY : NOTCH * event.deltaY;
      if (Math.abs(this.#scrolled) >= NOTCH) {
        this.scrollTo(this.#place.slice - Math.sign(this.#scrolled));
        this.#scrolled = 0;
      }
    } else {
      return; // With one slice, the wheel scrolls the page.
    }
    event.preventDefault();
  }

  #drag(right, down, setsWindow) {
    if (setsWindow) {
      const rate = (this.volume.window[1] - this.volume.window[0]) / 300;
      this.#change({ window: this.window + rate * right, level: this.level + rate * down });
    } else {
      const mm = devicePixelRatio / this.#place.scale;
      this.#change({ pan: [this.pan[0] - right * mm, this.pan[1] - down * mm] });
    }
  }

  #change(state = {}) {
    Object.assign(this, state);
    for (const name of ["level", "window"]) {
      this[name] = clamp(this[name], Number(byId(name).min), Number(byId(name).max));
    }
    const { right, down } = PLANES[this.axis];
    this.pan = [right, down].map((axis, n) => {
      const reach = (this.excerpt.length(axis) / 2) * (1 - 1 / this.zoom);
      return clamp(this.pan[n], -reach, reach);
    });
    this.#draw();
    this.#updateControls();
    this.#readOut();
  }

  /** The panels' size in CSS pixels. They stand side by side, or in rows if that shows more. */
  #arrange(count) {
    const { right, down } = PLANES[this.axis];
    const aspect = this.excerpt.length(right) / this.excerpt.length(down);
    const room = Math.max(byId("panels").clientWidth - GAP, 200); // A hidden frame has no width.
    const tallest = Math.max(0.68 * innerHeight, 320);
    const choices = Array.from({ length: count }, (_, n) => {
      const columns = count - n;
      const [width, height] = [room / columns - GAP, tallest / Math.ceil(count / columns)];
      return { columns, width, height, shown: Math.min(width, height * aspect) };
    });
    const best = choices.reduce((one, other) => (other.shown > 1.1 * one.shown ? other : one));
    byId("panels").style.gridTemplateColumns = `repeat(${best.columns}, auto)`;
    const height = Math.min(best.height, Math.max(best.shown / aspect, 110));
    return [Math.min(best.width, Math.max(best.shown, 280)), height];
  }

  #draw() {
    const { layers } = this.excerpt;
    const isOn = (name) => byId(name)?.checked;
    for (const figure of this.figures.slice(1)) figure.hidden = !isOn(figure.dataset.layer);
    const shown = this.figures.filter((figure) => !figure.hidden);
    const [width, height] = this.#arrange(shown.length).map((n) => Math.floor(n * devicePixelRatio));
    const place = (this.#place = new Placement(this, width, height));
    for (const figure of shown) {
      const name = figure.dataset.layer;
      const canvas = Object.assign(figure.querySelector("canvas"), { width, height });
      canvas.style.width = `${width / devicePixelRatio}px`;
      const [context, layer] = [canvas.getContext("2d"), layers[name]];
      const isGrey = name === "volume" || name === "fdk";
      const colours = isGrey ? greys(layer, this.level, this.window) : blueToYellow(layer);
      drawSlice(context, place, layer, colours, {
        outlined: name === "volume" && isOn("outline") ? layers.segmentation : null,
        errors: name === "volume" && isOn("errors") ? layers.errors : null,
      });
      if (this.excerpts[1] && this.excerpt !== this.excerpts[1]) drawFrame(context, place, this.excerpts[1]);
      canvas.setAttribute("aria-label", `A slice with a scale bar of ${drawScale(context, place)}`);
    }
  }

  #updateControls() {
    const { excerpt, axis, volume } = this;
    const { slice } = this.#place;
    byId("axis").value = axis;
    Object.assign(byId("slice"), { max: excerpt.size[axis] - 1, value: slice });
    const index = excerpt.inVolume(axis, slice);
    byId("slice-text").value = `${index} of 0–${volume.size[axis] - 1}, ${this.#position(axis, index)} mm`;
    byId("zoom").value = Math.log2(this.zoom);
    for (const name of ["level", "window"]) {
      byId(name).value = this[name];
      byId(`${name}-text`).value = `${this[name].toPrecision(3)} /mm`;
    }
  }

  #position(axis, index) {
    const { origin, spacing } = this.volume;
    const digits = clamp(1 - Math.floor(Math.log10(spacing[axis])), 0, 20);
    return `${"xyz"[axis]} = ${fixed(origin[axis] + index * spacing[axis], digits)}`;
  }

  #readOut() {
    const voxel = this.#hovered && this.#place.voxel(...this.#hovered);
    byId("readout").textContent = voxel ? this.#describe(voxel) : "Point at a slice to read its values.";
  }

  #describe(voxel) {
    const { layers, strides } = this.excerpt;
    const offset = voxel.reduce((sum, index, axis) => sum + index * strides[axis], 0);
    const indices = voxel.map((index, axis) => this.excerpt.inVolume(axis, index));
    const place = indices.map((index, axis) => this.#position(axis, index));
    const values = [
      ["volume", "result", " /mm"],
      ["fdk", "FDK", " /mm"],
      ["probability", "probability", ""],
      ["segmentation", "label", ""],
      ["phases", "phase", ""],
    ]
      .filter(([name]) => name in layers)
      .map(([name, words, unit]) => `${words} ${layers[name].text(offset)}${unit}`);
    return [...values, `voxel ${indices.join(", ")}`, `${place.join(", ")} mm`].join(" · ");
  }
}

async function start() {
  const { excerpts: packed, ...volume } = JSON.parse(byId("volumes").textContent);
  const excerpts = await Promise.all(packed.map((excerpt) => Excerpt.unpack(excerpt, volume)));
  const surface = volume.size.includes(1) ? null : new SurfaceView(byId("surface-canvas"));
  surface?.show(excerpts[0]);
  byId("surface").hidden = !surface;
  byId("without-viewer").hidden = true;
  byId("viewer").hidden = false;
  new SliceViewer(volume, excerpts, surface);
}

await start();

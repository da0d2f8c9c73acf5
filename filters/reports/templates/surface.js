// The surface of the segmentation. Rays are cast in plain JavaScript, so it needs no WebGL.

const PICTURE = { width: 720, height: 540 };
const COARSE = 4; // While it turns, one ray serves so many pixels along each side.
const MARGIN = 2; // empty voxels around the labels, which close the surface at the volume's faces
const BONE = [240, 226, 198];

/** The labels as a smooth field, which is above 127 inside. */
class Solid {
  constructor(excerpt) {
    this.spacing = excerpt.spacing;
    this.size = excerpt.size.map((count) => count + 2 * MARGIN);
    this.strides = [1, this.size[0], this.size[0] * this.size[1]];
    const sharp = this.#padded(excerpt);
    this.#enclose(sharp);
    this.smooth = this.strides.reduce(blurred, sharp);
    // Smoothing alone would lose the parts that are one voxel thin.
    this.field = sharp;
    for (let n = 0; n < sharp.length; n++) sharp[n] = (sharp[n] * 2 + this.smooth[n] * 3) / 5;
  }

  /** Of several phases, the densest is drawn, as the others would hide it. */
  #padded({ size, layers: { segmentation } }) {
    const padded = new Uint8Array(this.strides[2] * this.size[2]);
    for (let z = 0, from = 0; z < size[2]; z++) {
      for (let y = 0; y < size[1]; y++) {
        const row = (z + MARGIN) * this.strides[2] + (y + MARGIN) * this.strides[1] + MARGIN;
        for (let x = 0; x < size[0]; x++) {
          if (segmentation.codes[from++] === segmentation.steps) padded[row + x] = 255;
        }
      }
    }
    return padded;
  }

  /** Finds the `middle` of what is inside, in voxels, and its `diameter` about that, in mm. */
  #enclose(values) {
    const ends = []; // of each row that holds anything
    for (let row = 0; row < values.length; row += this.size[0]) {
      const line = values.subarray(row, row + this.size[0]);
      const first = line.indexOf(255);
      const [y, z] = [(row / this.size[0]) % this.size[1], Math.floor(row / this.strides[2])];
      if (first >= 0) ends.push([first, y, z], [line.lastIndexOf(255), y, z]);
    }
    const most = (measure) => ends.reduce((found, end) => Math.max(found, measure(end)), -Infinity);
    this.isEmpty = !ends.length;
    this.middle = [0, 1, 2].map((axis) => (most((end) => end[axis]) - most((end) => -end[axis])) / 2);
    const offset = (end) => end.map((n, axis) => (Math.abs(n - this.middle[axis]) + 1) * this.spacing[axis]);
    this.diameter = 2 * most((end) => Math.hypot(...offset(end)));
  }

  /** Trilinear interpolation. */
  at(values, x, y, z) {
    const [up, back] = [this.strides[1], this.strides[2]];
    const n = (x | 0) + (y | 0) * up + (z | 0) * back;
    const u = x - (x | 0);
    const v = y - (y | 0);
    const front = mix(along(values, n, u), along(values, n + up, u), v);
    const rear = mix(along(values, n + back, u), along(values, n + back + up, u), v);
    return mix(front, rear, z - (z | 0));
  }

  /** The first t at which start + t × direction is inside, or NaN. Both are in voxels. */
  hit(start, direction) {
    let near = -Infinity;
    let far = Infinity;
    for (let axis = 0; axis < 3; axis++) {
      const rate = direction[axis] || 1e-12;
      const a = (1 - start[axis]) / rate;
      const b = (this.size[axis] - 2.01 - start[axis]) / rate;
      near = Math.max(near, Math.min(a, b));
      far = Math.min(far, Math.max(a, b));
    }
    const [[x0, y0, z0], [dx, dy, dz], [, up, back], field] = [start, direction, this.strides, this.field];
    const step = 0.6 / Math.sqrt(dx * dx + dy * dy + dz * dz);
    for (let t = near, before = 0; t < far; t += step) {
      const x = x0 + t * dx;
      const y = y0 + t * dy;
      const z = z0 + t * dz;
      const isNear = field[((x + 0.5) | 0) + ((y + 0.5) | 0) * up + ((z + 0.5) | 0) * back] > 0;
      const value = isNear ? this.at(field, x, y, z) : 0;
      if (value > 127) return Math.max(t - (step * (value - 127)) / (value - before), near);
      before = value;
    }
    return NaN;
  }

  /** The cosine between the outward normal at a point and a unit vector. */
  facing(x, y, z, towards) {
    const { smooth, spacing } = this;
    const gx = (this.at(smooth, x - 0.9, y, z) - this.at(smooth, x + 0.9, y, z)) / spacing[0];
    const gy = (this.at(smooth, x, y - 0.9, z) - this.at(smooth, x, y + 0.9, z)) / spacing[1];
    const gz = (this.at(smooth, x, y, z - 0.9) - this.at(smooth, x, y, z + 0.9)) / spacing[2];
    const length = Math.sqrt(gx * gx + gy * gy + gz * gz) || 1;
    return (gx * towards[0] + gy * towards[1] + gz * towards[2]) / length;
  }
}

function mix(from, to, part) {
  return from + (to - from) * part;
}

function along(values, index, part) {
  return mix(values[index], values[index + 1], part);
}

function blurred(values, stride) {
  const result = new Uint8Array(values.length);
  for (let n = stride; n < values.length - stride; n++) {
    result[n] = (values[n - stride] + 2 * values[n] + values[n + stride]) >> 2;
  }
  return result;
}

class SurfaceView {
  #solids = new Map();
  #excerpt = null;
  #isInSight = false;
  #timer = null;
  turn = 0.6; // about the axis, and then
  tilt = 0.6; // towards the eye, in radians
  zoom = 1;

  constructor(canvas) {
    this.canvas = Object.assign(canvas, PICTURE);
    const turnBy = (right, down) => {
      this.turn -= right / 100;
      this.tilt = clamp(this.tilt + down / 100, -Math.PI / 2, Math.PI / 2);
      this.#redraw();
    };
    const zoomBy = (factor) => {
      this.zoom = clamp(this.zoom * factor, 0.5, 16);
      this.#redraw();
    };
    onDrag(canvas, turnBy, () => {});
    onKeys(canvas, {
      ArrowLeft: () => turnBy(-15, 0),
      ArrowRight: () => turnBy(15, 0),
      ArrowUp: () => turnBy(0, -15),
      ArrowDown: () => turnBy(0, 15),
      "+": () => zoomBy(1.25),
      "=": () => zoomBy(1.25),
      "-": () => zoomBy(0.8),
    });
    canvas.addEventListener("wheel", (event) => {
      if (!zoomOf(event)) return;
      event.preventDefault();
      zoomBy(zoomOf(event));
    });
    // It is drawn only once it is in sight, so that the page opens sooner.
    new IntersectionObserver((changes) => {
      this.#isInSight = changes.at(-1).isIntersecting;
      if (canvas.dataset.drawn !== "fine") this.#redraw();
    }).observe(canvas);
  }

  show(excerpt) {
    this.#excerpt = excerpt;
    this.#redraw();
  }

  /** Coarsely at once, and finely when it has come to rest. */
  #redraw() {
    delete this.canvas.dataset.drawn;
    clearTimeout(this.#timer);
    if (!this.#isInSight || !this.#excerpt) return;
    this.#timer = setTimeout(() => {
      this.#draw(COARSE);
      this.#timer = setTimeout(() => {
        this.#draw(1);
        this.canvas.dataset.drawn = "fine";
      }, 200);
    });
  }

  #draw(coarseness) {
    if (!this.#solids.has(this.#excerpt)) this.#solids.set(this.#excerpt, new Solid(this.#excerpt));
    const solid = this.#solids.get(this.#excerpt);
    const [width, height] = [PICTURE.width / coarseness, PICTURE.height / coarseness];
    const [sin, cos, rise, run] = [this.turn, this.tilt].flatMap((a) => [Math.sin(a), Math.cos(a)]);
    const right = [cos, 0, -sin];
    const up = [-sin * rise, run, -cos * rise];
    const toEye = [sin * run, rise, cos * run];
    const toLight = toEye.map((part, axis) => 0.8 * part + 0.48 * up[axis] - 0.36 * right[axis]);
    const pitch = solid.diameter / height / this.zoom; // mm a pixel
    const inVoxels = (vector, factor) => vector.map((mm, axis) => (factor * mm) / solid.spacing[axis]);
    const [across, down, ray] = [inVoxels(right, pitch), inVoxels(up, -pitch), inVoxels(toEye, -1)];

    const image = new ImageData(width, height);
    const pixels = new Uint32Array(image.data.buffer).fill(BACKGROUND);
    const start = [0, 0, 0];
    for (let y = 0; y < height && !solid.isEmpty; y++) {
      for (let x = 0; x < width; x++) {
        for (let axis = 0; axis < 3; axis++) {
          start[axis] = solid.middle[axis] + (x - width / 2) * across[axis] + (y - height / 2) * down[axis];
        }
        const t = solid.hit(start, ray);
        if (Number.isNaN(t)) continue;
        const lit = solid.facing(start[0] + t * ray[0], start[1] + t * ray[1], start[2] + t * ray[2], toLight);
        const nearness = clamp(0.9 - (0.6 * t) / solid.diameter, 0, 1); // What is far is darker.
        const shade = (0.3 + 0.7 * Math.max(lit, 0)) * nearness;
        pixels[y * width + x] = pixel(BONE[0] * shade, BONE[1] * shade, BONE[2] * shade);
      }
    }
    const context = Object.assign(this.canvas, { width, height }).getContext("2d");
    context.putImageData(image, 0, 0);
    if (solid.isEmpty && coarseness === 1) {
      Object.assign(context, { font: "16px system-ui, sans-serif", fillStyle: "white", textAlign: "center" });
      context.fillText("Nothing is segmented here.", width / 2, height / 2);
    }
  }
}

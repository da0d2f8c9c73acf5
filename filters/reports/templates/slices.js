// Drawing one slice of one layer on a canvas.

const BACKGROUND = pixel(20, 24, 31);
const OUTLINE = pixel(255, 70, 110);
const ERROR_COLOURS = [0, 0, pixel(40, 150, 255), pixel(255, 140, 0)]; // right, right, missed, added
const BLUE_TO_YELLOW = [[0, 34, 78], [125, 124, 120], [254, 232, 56]];
// For each axis that is looked along: those that run to the right and down the screen.
const PLANES = [
  { right: 2, down: 1, flipped: true },
  { right: 0, down: 2, flipped: false },
  { right: 0, down: 1, flipped: true },
];

/** Where a slice lies on a canvas of this many device pixels. Both axes have the same scale. */
class Placement {
  constructor({ excerpt, axis, point, zoom, pan }, width, height) {
    Object.assign(this, PLANES[axis], { excerpt, axis, width, height });
    this.slice = excerpt.nearest(axis, point[axis]);
    const [across, tall] = [excerpt.length(this.right), excerpt.length(this.down)];
    this.scale = zoom * Math.min(width / across, height / tall); // pixels a mm
    this.left = width / 2 - (across / 2 + pan[0]) * this.scale;
    this.top = height / 2 - (tall / 2 + pan[1]) * this.scale;
  }

  /** The excerpt's index along `right` at a pixel, or -1 beside it. */
  column(x) {
    return this.#index(this.right, x - this.left);
  }

  /** Likewise along `down`. */
  row(y) {
    const index = this.#index(this.down, y - this.top);
    return this.flipped && index >= 0 ? this.excerpt.size[this.down] - 1 - index : index;
  }

  /** The excerpt's indices at a pixel, or null. */
  voxel(x, y) {
    const voxel = [];
    voxel[this.axis] = this.slice;
    voxel[this.right] = this.column(x);
    voxel[this.down] = this.row(y);
    return voxel.includes(-1) ? null : voxel;
  }

  /** The pixel at which one of the volume's own indices lies along `right` or `down`. */
  position(axis, index) {
    const { first, step, size, spacing } = this.excerpt;
    const voxels = (index - first[axis]) / step[axis] + 0.5;
    if (axis === this.right) return this.left + voxels * spacing[axis] * this.scale;
    return this.top + (this.flipped ? size[axis] - voxels : voxels) * spacing[axis] * this.scale;
  }

  #index(axis, pixels) {
    const index = Math.floor(pixels / this.scale / this.excerpt.spacing[axis]);
    return index >= 0 && index < this.excerpt.size[axis] ? index : -1;
  }
}

function greys(layer, level, window) {
  return Uint32Array.from({ length: layer.steps + 1 }, (_, code) => {
    const grey = Math.round(255 * clamp((layer.valueOf(code) - level) / window + 0.5, 0, 1));
    return pixel(grey, grey, grey);
  });
}

function blueToYellow(layer) {
  return Uint32Array.from({ length: layer.steps + 1 }, (_, code) => {
    const along = (2 * code) / layer.steps;
    const half = Math.min(Math.floor(along), 1);
    const [from, to] = BLUE_TO_YELLOW.slice(half);
    return pixel(...from.map((part, n) => Math.round(part + (to[n] - part) * (along - half))));
  });
}

/** `colours` has one for each code. `outlined` and `errors` are layers to draw over it, if any. */
function drawSlice(context, place, layer, colours, { outlined, errors }) {
  const { width, height, excerpt } = place;
  const offsets = (count, axis, indexAt) =>
    Int32Array.from({ length: count }, (_, n) => indexAt(n + 0.5) * excerpt.strides[axis]);
  const columns = offsets(width, place.right, (x) => place.column(x));
  const rows = offsets(height, place.down, (y) => place.row(y));
  const start = place.slice * excerpt.strides[place.axis];
  const image = context.createImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer).fill(BACKGROUND);
  const [codes, labels, wrong] = [layer.codes, outlined?.codes, errors?.codes];
  const line = Math.max(Math.round(devicePixelRatio), 1);
  for (let y = 0; y < height; y++) {
    if (rows[y] < 0) continue;
    const row = start + rows[y];
    const above = rows[y - line] >= 0 ? start + rows[y - line] : row;
    for (let x = 0; x < width; x++) {
      const column = columns[x];
      if (column < 0) continue;
      let colour = (wrong && ERROR_COLOURS[wrong[row + column]]) || colours[codes[row + column]];
      if (labels) {
        const before = x >= line && columns[x - line] >= 0 ? columns[x - line] : column;
        const label = labels[row + column];
        if (label !== labels[row + before] || label !== labels[above + column]) colour = OUTLINE;
      }
      pixels[y * width + x] = colour;
    }
  }
  context.putImageData(image, 0, 0);
}

/** The edges of another excerpt, if the slice cuts it. */
function drawFrame(context, place, block) {
  const ends = (axis) => [block.first[axis] - 0.5, block.first[axis] + block.size[axis] - 0.5];
  const [first, last] = ends(place.axis);
  const slice = place.excerpt.inVolume(place.axis, place.slice);
  if (slice < first || slice > last) return;
  const [[left, right], [top, bottom]] = [place.right, place.down].map((axis) =>
    ends(axis).map((index) => place.position(axis, index)),
  );
  Object.assign(context, { strokeStyle: "#3ddc84", lineWidth: 1.5 * devicePixelRatio });
  context.strokeRect(left, top, right - left, bottom - top);
}

/** A bar of 1, 2 or 5 times a power of ten, and the directions of the axes. Gives the bar's text. */
function drawScale(context, place) {
  const unit = devicePixelRatio;
  const longest = place.width / 4 / place.scale;
  const decade = 10 ** Math.floor(Math.log10(longest));
  const length = decade * [5, 2, 1].find((factor) => factor * decade <= longest * 1.0001);
  const [number, name] = length < 1 ? [length * 1000, "µm"] : [length, "mm"];
  const text = `${Number(number.toPrecision(1))} ${name}`;
  const axes = `${"xyz"[place.right]} →  ${"xyz"[place.down]} ${place.flipped ? "↑" : "↓"}`;
  context.font = `${12 * unit}px system-ui, sans-serif`;
  const [bar, bottom] = [length * place.scale, place.height];
  const axesLeft = place.width - context.measureText(axes).width - 6 * unit;
  context.fillStyle = "#14181fcc";
  context.fillRect(0, bottom - 20 * unit, bar + context.measureText(text).width + 18 * unit, 20 * unit);
  context.fillRect(axesLeft - 6 * unit, bottom - 20 * unit, place.width, 20 * unit);
  context.fillStyle = "white";
  context.fillRect(6 * unit, bottom - 12 * unit, bar, 4 * unit);
  context.fillText(text, bar + 12 * unit, bottom - 6 * unit);
  context.fillText(axes, axesLeft, bottom - 6 * unit);
  return text;
}

// The volumes that layers.py has packed into the page. Triples are in the order x, y, z.

/** One quantity on the voxels of an excerpt, as whole numbers that stand for its values. */
class Layer {
  static async unpack(packed) {
    const stream = new Response(fromBase64(packed.codes)).body.pipeThrough(new DecompressionStream("deflate"));
    const bytes = await new Response(stream).arrayBuffer();
    const codes = packed.steps < 256 ? new Uint8Array(bytes) : new Uint16Array(bytes);
    return Object.assign(new Layer(), packed, { codes });
  }

  valueOf(code) {
    return this.low + this.step * code;
  }

  /** A voxel's value, with the digits that its code holds. */
  text(index) {
    const code = this.codes[index];
    const [cutBelow, cutAbove] = this.cut ?? [];
    const bound = cutBelow && code === 0 ? "≤ " : cutAbove && code === this.steps ? "≥ " : "";
    const digits = clamp(Math.floor(0.5 - Math.log10(this.step)), 0, 20);
    return bound + fixed(this.valueOf(code), digits);
  }
}

/** Every `step`th voxel of the volume from `first` on: all of it, a reduced copy, or a block. */
class Excerpt {
  static async unpack(packed, volume) {
    const layers = {};
    const unpackInto = async ([name, layer]) => (layers[name] = await Layer.unpack(layer));
    await Promise.all(Object.entries(packed.layers).map(unpackInto));
    const { size, first, step } = packed;
    const spacing = step.map((count, axis) => count * volume.spacing[axis]);
    const strides = [1, size[0], size[0] * size[1]];
    return Object.assign(new Excerpt(), { size, first, step, spacing, strides, layers });
  }

  /** Its edge along an axis, in mm. */
  length(axis) {
    return this.size[axis] * this.spacing[axis];
  }

  /** The volume's index of one of its voxels. */
  inVolume(axis, index) {
    return this.first[axis] + index * this.step[axis];
  }

  /** The reverse, for the nearest voxel that it has. */
  nearest(axis, index) {
    return clamp(Math.round((index - this.first[axis]) / this.step[axis]), 0, this.size[axis] - 1);
  }
}

function fromBase64(text) {
  if (Uint8Array.fromBase64) return Uint8Array.fromBase64(text); // Newer browsers do it faster.
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let n = 0; n < bytes.length; n++) bytes[n] = characters.charCodeAt(n);
  return bytes;
}

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

/** Like toFixed, but never "-0.0". */
function fixed(value, digits) {
  return Number(value.toFixed(digits)).toFixed(digits);
}

/** A colour as ImageData holds it. */
function pixel(red, green, blue) {
  return (0xff000000 | (blue << 16) | (green << 8) | red) >>> 0;
}

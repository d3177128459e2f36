// Runs a recorded graph. Its operations are listed in graph.py.

const sizeOf = (shape) => shape.reduce((a, b) => a * b, 1);

function unpacked({ width, bytes }) {
  const text = atob(bytes);
  const raw = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) raw[i] = text.charCodeAt(i);
  return width === 8 ? new Float64Array(raw.buffer) : Float64Array.from(new Float32Array(raw.buffer));
}

// Copies a[offset + strides . index] to out, in order.
function strided(out, a, shape, strides, offset) {
  const sizes = [1];
  const steps = [0];
  shape.forEach((size, axis) => {
    if (size === 1) return;
    if (steps.at(-1) === size * strides[axis]) sizes.push(sizes.pop() * size), steps.pop();
    else sizes.push(size);
    steps.push(strides[axis]);
  });
  const length = sizes.pop();
  const step = steps.pop();
  const index = sizes.map(() => 0);
  for (let at = 0; at < out.length; ) {
    for (let i = 0, from = offset; i < length; i++, from += step) out[at++] = a[from];
    for (let axis = sizes.length - 1; axis >= 0; axis--) {
      offset += steps[axis];
      if (++index[axis] < sizes[axis]) break;
      offset -= steps[axis] * sizes[axis];
      index[axis] = 0;
    }
  }
  return out;
}

function broadcast(a, from, to) {
  if (a.length === sizeOf(to)) return a;
  const own = [...to.slice(from.length).map(() => 1), ...from];
  const strides = own.map((size, axis) => (size > 1 ? sizeOf(own.slice(axis + 1)) : 0));
  const out = new Float64Array(sizeOf(to));
  return a.length === 1 ? out.fill(a[0]) : strided(out, a, to, strides, 0);
}

// By a series whose terms are all positive.
function erf(x) {
  if (!(Math.abs(x) < 6)) return Math.sign(x);
  let sum = x;
  for (let k = 1, term = x; Math.abs(term) > 1e-17 * Math.abs(sum); k++) sum += term *= (2 * x * x) / (2 * k + 1);
  return (2 / Math.sqrt(Math.PI)) * Math.exp(-x * x) * sum;
}

// Each has a loop of its own, which a browser compiles to far quicker code than one that calls a function.
const POINTWISE = {
  add(out, a, b) { for (let i = 0; i < out.length; i++) out[i] = a[i] + b[i]; },
  sub(out, a, b) { for (let i = 0; i < out.length; i++) out[i] = a[i] - b[i]; },
  mul(out, a, b) { for (let i = 0; i < out.length; i++) out[i] = a[i] * b[i]; },
  div(out, a, b) { for (let i = 0; i < out.length; i++) out[i] = a[i] / b[i]; },
  pow(out, a, b) { for (let i = 0; i < out.length; i++) out[i] = a[i] ** b[i]; },
  minimum(out, a, b) { for (let i = 0; i < out.length; i++) out[i] = Math.min(a[i], b[i]); },
  maximum(out, a, b) { for (let i = 0; i < out.length; i++) out[i] = Math.max(a[i], b[i]); },
  gt(out, a, b) { for (let i = 0; i < out.length; i++) out[i] = a[i] > b[i] ? 1 : 0; },
  ge(out, a, b) { for (let i = 0; i < out.length; i++) out[i] = a[i] >= b[i] ? 1 : 0; },
  eq(out, a, b) { for (let i = 0; i < out.length; i++) out[i] = a[i] === b[i] ? 1 : 0; },
  exp(out, a) { for (let i = 0; i < out.length; i++) out[i] = Math.exp(a[i]); },
  where(out, test, a, b) { for (let i = 0; i < out.length; i++) out[i] = test[i] ? a[i] : b[i]; },
};
for (const name of ["abs", "log", "sqrt", "sin", "tanh", "atan", "sign", "floor", "erf"]) {
  const of = Math[name] ?? erf;
  POINTWISE[name] = (out, a) => { for (let i = 0; i < out.length; i++) out[i] = of(a[i]); };
}

function matmul(out, [a, b], [[batch, rows, depth], [, , columns]]) {
  for (let n = 0; n < batch; n++) {
    for (let i = 0; i < rows; i++) {
      const left = (n * rows + i) * depth;
      const to = (n * rows + i) * columns;
      let k = 0;
      for (; k + 4 <= depth; k += 4) {
        const p = a[left + k], q = a[left + k + 1], r = a[left + k + 2], s = a[left + k + 3];
        for (let j = 0, at = (n * depth + k) * columns; j < columns; j++, at++) {
          out[to + j] += p * b[at] + q * b[at + columns] + r * b[at + 2 * columns] + s * b[at + 3 * columns];
        }
      }
      for (; k < depth; k++) {
        for (let j = 0, at = (n * depth + k) * columns; j < columns; j++) out[to + j] += a[left + k] * b[at + j];
      }
    }
  }
}

function greatestIn(a, row, length) {
  let best = row * length;
  for (let i = best + 1; i < (row + 1) * length; i++) if (a[i] > a[best]) best = i;
  return best;
}

const OTHERS = {
  matmul,
  view(out, [a], shapes, shape, [strides, offset]) { strided(out, a, shape, strides, offset); },
  sum(out, [a], [[rows, length]]) {
    for (let row = 0, at = 0; row < rows; row++) for (let i = 0; i < length; i++) out[row] += a[at++];
  },
  amax(out, [a], [[rows, length]]) { for (let row = 0; row < rows; row++) out[row] = a[greatestIn(a, row, length)]; },
  argmax(out, [a], [[rows, length]]) { for (let row = 0; row < rows; row++) out[row] = greatestIn(a, row, length) % length; },
  largest(out, [a], [[rows, length]], [, count]) {
    for (let row = 0; row < rows; row++) {
      const order = Array.from({ length }, (_, i) => i).sort((i, j) => a[row * length + j] - a[row * length + i] || i - j);
      out.set(order.slice(0, count), row * count);
    }
  },
  cat(out, parts) { parts.reduce((at, part) => (out.set(part, at), at + part.length), 0); },
  take(out, [a, at]) { for (let i = 0; i < out.length; i++) out[i] = a[at[i]]; },
  put(out, [a, at, values]) {
    out.set(a);
    for (let i = 0; i < at.length; i++) out[at[i]] = values[i];
  },
};

// A function from the sliders' values to the graph's outputs, each a flat array.
function compiled({ nodes, outputs }) {
  const constants = nodes.map(([op, , , detail]) => (op === "constant" ? unpacked(detail) : null));
  const lastUse = [];
  nodes.forEach(([, inputs], number) => inputs.forEach((input) => (lastUse[input] = number)));
  outputs.forEach((output) => (lastUse[output] = Infinity));
  return (sliders) => {
    const values = [...constants];
    nodes.forEach(([op, inputs, shape, detail], number) => {
      if (op === "constant") return;
      const shapes = inputs.map((input) => nodes[input][2]);
      const given = inputs.map((input) => values[input]);
      const out = (values[number] = new Float64Array(sizeOf(shape)));
      if (op === "input") out.set(sliders);
      else if (op in POINTWISE) POINTWISE[op](out, ...given.map((a, i) => broadcast(a, shapes[i], shape)));
      else OTHERS[op](out, given, shapes, shape, detail);
      for (const input of inputs) if (lastUse[input] === number) values[input] = null;
    });
    return outputs.map((output) => values[output]);
  };
}

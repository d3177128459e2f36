// Draws curves with their error bars, and coloured triangles on a plane or on a solid.

const INK = "#1c2430";
const BLUE = "#1f5fa8";
const SHADES = [[68, 1, 84], [65, 68, 135], [42, 120, 142], [34, 168, 132], [122, 209, 81], [253, 231, 37]];
const COLOURS = Array.from({ length: 256 }, (_, i) => {
  const at = (i / 256) * (SHADES.length - 1);
  const low = Math.floor(at);
  return SHADES[low].map((own, k) => own + (at - low) * (SHADES[low + 1][k] - own));
});

function written(value, digits = 6) {
  if (!Number.isFinite(value)) return "no value";
  const size = Math.abs(value);
  return size && (size < 1e-4 || size >= 1e7) ? (+value.toPrecision(digits)).toExponential().replace("+", "") : String(+value.toPrecision(digits));
}

// With as many digits as its deviation supports, and at least two.
const earned = (value, stddev) => written(value, Math.min(7, 1 + Math.ceil(Math.log10(Math.max(2, Math.abs(value) / stddev || 2)))));

function element(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function extent(values, counts = () => true) {
  let low = Infinity, high = -Infinity;
  values.forEach((value, i) => {
    if (Number.isFinite(value) && counts(i)) (low = Math.min(low, value)), (high = Math.max(high, value));
  });
  const least = 1e-9 * Math.abs(high) || 1e-300;
  return high - low > least ? [low, high] : [low - least, high + least];
}

const column = (flat, count, which) => Float64Array.from({ length: flat.length / count }, (_, i) => flat[i * count + which]);

// Round numbers between two ends.
function ticks([low, high]) {
  const rough = (high - low) / 6;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.min(Math.floor(high / step + 1e-9) - first + 1, 9) || 0 }, (_, i) => (first + i) * step);
}

function cleared(canvas) {
  const pen = canvas.getContext("2d", { willReadFrequently: true });
  pen.clearRect(0, 0, canvas.width, canvas.height);
  Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: INK, strokeStyle: INK, lineWidth: 1, textBaseline: "middle" });
  return pen;
}

// A box on the canvas, and the maps into it from two ranges.
function frame(left, top, width, height, across, up) {
  const x = (value) => left + (width * (value - across[0])) / (across[1] - across[0]);
  const y = (value) => top + (height * (up[1] - value)) / (up[1] - up[0]);
  return { left, top, width, height, across, up, x, y };
}

function drawAxes(pen, box, [nameAcross, nameUp]) {
  const bottom = box.top + box.height;
  Object.assign(pen, { fillStyle: INK, strokeStyle: INK, lineWidth: 1, textAlign: "center" });
  pen.strokeRect(box.left, box.top, box.width, box.height);
  for (const tick of ticks(box.across)) pen.fillText(written(tick), box.x(tick), bottom + 12);
  pen.fillText(nameAcross, box.left + box.width / 2, bottom + 30);
  pen.fillText(nameUp, box.left, box.top - 12);
  pen.textAlign = "right";
  for (const tick of box.height > 90 ? ticks(box.up) : box.up) pen.fillText(written(tick), box.left - 6, box.y(tick));
}

function drawCurve(canvas, { places, depths, mean, stddev }, names) {
  const pen = cleared(canvas);
  const kept = [...places.keys()].filter((i) => depths[i] > -1e-9 && Number.isFinite(mean[i]));
  const [below, above] = [-2, 2].map((sign) => kept.map((i) => mean[i] + sign * stddev[i]));
  const [low, high] = extent([...below, ...above]);
  const margin = (high - low) / 20;
  const box = frame(72, 26, canvas.width - 100, canvas.height - 68, extent(places), [low - margin, high + margin]);
  pen.beginPath();
  kept.forEach((i, k) => pen.lineTo(box.x(places[i]), box.y(below[k])));
  for (let k = kept.length - 1; k >= 0; k--) pen.lineTo(box.x(places[kept[k]]), box.y(above[k]));
  pen.fillStyle = BLUE + "40";
  pen.fill();
  pen.beginPath();
  kept.forEach((i, k) => (kept[k - 1] === i - 1 ? pen.lineTo : pen.moveTo).call(pen, box.x(places[i]), box.y(mean[i])));
  Object.assign(pen, { strokeStyle: BLUE, lineWidth: 2 }).stroke();
  drawAxes(pen, box, names);
}

// Fills triangles pixel by pixel. The nearest shows, and nothing where the depth in the domain is negative.
// Returns the number of the triangle that shows at each pixel, or -1.
function fillTriangles(pen, triangles, [x, y, z], shares, depths, lightOf) {
  const { width, height } = pen.canvas;
  const image = pen.createImageData(width, height);
  const pixels = image.data;
  const nearest = new Float32Array(width * height).fill(-Infinity);
  const owners = new Int32Array(width * height).fill(-1);
  for (let t = 0; t < triangles.length; t += 3) {
    const a = triangles[t], b = triangles[t + 1], c = triangles[t + 2];
    const area = (x[b] - x[a]) * (y[c] - y[a]) - (x[c] - x[a]) * (y[b] - y[a]);
    if (!area) continue;
    const light = lightOf(a, b, c);
    const right = Math.min(width - 1, Math.max(x[a], x[b], x[c]));
    const bottom = Math.min(height - 1, Math.max(y[a], y[b], y[c]));
    for (let j = Math.max(0, Math.ceil(Math.min(y[a], y[b], y[c]) - 0.01)); j <= bottom + 0.01; j++) {
      for (let i = Math.max(0, Math.ceil(Math.min(x[a], x[b], x[c]) - 0.01)); i <= right + 0.01; i++) {
        const v = ((i - x[a]) * (y[c] - y[a]) - (x[c] - x[a]) * (j - y[a])) / area;
        const w = ((x[b] - x[a]) * (j - y[a]) - (i - x[a]) * (y[b] - y[a])) / area;
        const u = 1 - v - w;
        if (u < -1e-3 || v < -1e-3 || w < -1e-3) continue;
        const near = u * z[a] + v * z[b] + w * z[c];
        const share = u * shares[a] + v * shares[b] + w * shares[c];
        const at = j * width + i;
        if (near <= nearest[at] || u * depths[a] + v * depths[b] + w * depths[c] < -1e-9 || Number.isNaN(share)) continue;
        const colour = COLOURS[Math.max(0, Math.min(255, Math.floor(256 * share)))];
        nearest[at] = near;
        owners[at] = t / 3;
        for (let k = 0; k < 3; k++) pixels[4 * at + k] = light * colour[k];
        pixels[4 * at + 3] = 255;
      }
    }
  }
  pen.putImageData(image, 0, 0);
  return owners;
}

function drawScale(pen, range) {
  const box = frame(pen.canvas.width - 92, 40, 14, pen.canvas.height - 100, [0, 1], range);
  COLOURS.forEach((colour, i) => {
    pen.fillStyle = `rgb(${colour.join()})`;
    pen.fillRect(box.left, box.top + box.height * (1 - (i + 1) / 256), box.width, box.height / 256 + 1);
  });
  Object.assign(pen, { fillStyle: INK, textAlign: "left" });
  for (const tick of ticks(range)) pen.fillText(written(tick), box.left + 20, box.y(tick));
}

// Returns what `fillTriangles` does, and where each point is on the canvas.
function drawSolid(pen, triangles, axes, shares, depths, view, names) {
  const [width, height] = [pen.canvas.width - 100, pen.canvas.height];
  const ends = axes.map((own) => extent(own));
  // The scale only ever shrinks, so that a part which a slider makes smaller looks smaller.
  view.size = Math.max(view.size, Math.hypot(...ends.map(([low, high]) => high - low)));
  const [cos, sin, level, rise] = [Math.cos(view.turn), Math.sin(view.turn), Math.cos(view.tilt), Math.sin(view.tilt)];
  const rows = [[cos, -sin, 0], [-sin * rise, -cos * rise, -level], [-sin * level, -cos * level, rise]];
  const [x, y, z] = rows.map((row, k) => axes[0].map((_, i) => {
    let along = 0;
    for (let a = 0; a < 3; a++) along += row[a] * (axes[a][i] - (ends[a][0] + ends[a][1]) / 2);
    return (view.zoom * along * Math.min(width, height)) / view.size + [width / 2 + view.shift[0], height / 2 + view.shift[1], 0][k];
  }));
  const owners = fillTriangles(pen, triangles, [x, y, z], shares, depths, (a, b, c) => {
    const cross = (p, q) => (p[b] - p[a]) * (q[c] - q[a]) - (p[c] - p[a]) * (q[b] - q[a]);
    const normal = [cross(y, z), cross(z, x), cross(x, y)];
    return 0.62 + (0.38 * Math.abs(0.35 * normal[0] - 0.45 * normal[1] + 0.82 * normal[2])) / Math.hypot(...normal);
  });
  pen.textAlign = "center";
  names.forEach((name, a) => {
    pen.beginPath();
    pen.moveTo(46, height - 46);
    pen.lineTo(46 + 26 * rows[0][a], height - 46 + 26 * rows[1][a]);
    pen.stroke();
    pen.fillText(name, 46 + 36 * rows[0][a], height - 46 + 36 * rows[1][a]);
  });
  return { owners, x, y, z };
}

// Lets a drag on the canvas turn a solid, and the wheel zoom about the pointer.
function makeTurnable(canvas, view, draw) {
  canvas.classList.add("solid");
  canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
  canvas.onpointermove = (event) => {
    if (!event.buttons) return;
    view.turn += event.movementX / 120;
    view.tilt = Math.max(-Math.PI / 2, Math.min(Math.PI / 2, view.tilt + event.movementY / 120));
    draw();
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    const zoom = Math.max(1, Math.min(40, view.zoom * 1.002 ** -event.deltaY));
    const scale = canvas.width / canvas.clientWidth;
    const pointer = [event.offsetX * scale - (canvas.width - 100) / 2, event.offsetY * scale - canvas.height / 2];
    view.shift = pointer.map((at, k) => (zoom > 1 ? at - ((at - view.shift[k]) * zoom) / view.zoom : 0));
    view.zoom = zoom;
    draw();
  };
}

// The places, moved by a round multiple of their displacements that makes those plain to see; and that multiple.
function deformed(axes, displacements) {
  const diagonal = Math.hypot(...axes.map((own) => extent(own)).map(([low, high]) => high - low));
  const wanted = (0.08 * diagonal) / extent(magnitudes(displacements))[1];
  const power = 10 ** Math.floor(Math.log10(wanted));
  const factor = power * ([5, 2].find((step) => step * power <= wanted) ?? 1);
  return [axes.map((own, a) => own.map((at, i) => at + factor * (displacements[a][i] || 0))), factor];
}

const magnitudes = (entries) => entries[0].map((_, i) => Math.hypot(...entries.map((entry) => entry[i])));

// Returns the number of the point where the values are greatest in size, which it marks; whether that is hidden; and any magnification.
function drawMap(canvas, panel, { places, depths }, values, view, displacements) {
  const pen = cleared(canvas);
  const isInside = (i) => depths[i] > -1e-9 && Number.isFinite(values[i]);
  const range = extent(values, isInside);
  const shares = values.map((value) => (value - range[0]) / (range[1] - range[0]));
  const still = panel.axes.map((_, a) => column(places, panel.axes.length, a));
  const [axes, magnification] = displacements ? deformed(still, displacements) : [still];
  let x, y, z, owners;
  if (axes.length === 3) ({ x, y, z, owners } = drawSolid(pen, panel.triangles, axes, shares, depths, view, panel.axes));
  else {
    const [across, up] = axes.map((own) => extent(own));
    let [width, height] = [canvas.width - 190, canvas.height - 70];
    const aspect = (up[1] - up[0]) / (across[1] - across[0]);
    if (panel.isToScale && aspect > 0.1 && aspect < 10) [width, height] = [Math.min(width, height / aspect), Math.min(height, width * aspect)];
    const box = frame(72, (canvas.height - 16 - height) / 2, width, height, across, up);
    [x, y] = [axes[0].map(box.x), axes[1].map(box.y)];
    fillTriangles(pen, panel.triangles, [x, y, x.map(() => 0)], shares, depths, () => 1);
    drawAxes(pen, box, panel.axes);
  }
  drawScale(pen, range);
  const peak = values.reduce((best, value, i) => (isInside(i) && (best < 0 || Math.abs(value) > Math.abs(values[best])) ? i : best), -1);
  const inFront = owners?.[Math.round(y[peak]) * canvas.width + Math.round(x[peak])];
  const isHidden = inFront >= 0 && Math.min(...[0, 1, 2].map((k) => z[panel.triangles[3 * inFront + k]])) > z[peak] + 2;
  pen.setLineDash(isHidden ? [3, 4] : []);
  pen.beginPath();
  pen.arc(x[peak], y[peak], 8, 0, 2 * Math.PI);
  Object.assign(pen, { strokeStyle: "#e01010", lineWidth: 2.5 }).stroke();
  pen.setLineDash([]);
  return { peak, isHidden, magnification };
}

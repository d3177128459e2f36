// Shows a part's faces, and names those that are clicked. Every name goes in as text, never as markup.

const part = JSON.parse(document.getElementById("model").textContent);
const [corners, faceOf] = [part.corners, part.owners].map((each) => Int32Array.from(unpacked(each)));
const places = Array.from({ length: part.dims }, (_, a) => column(unpacked(part.points), part.dims, a));
const isSolid = part.dims === 3;
const chosen = new Set();
const view = { turn: -0.6, tilt: 0.45, size: 0, zoom: 1, shift: [0, 0] };
const CHOSEN = 0.999; // on the colour scale, of which the other faces take the cooler part
const shadeOf = (face) => (chosen.has(face) ? CHOSEN : 0.22 + 0.45 * ((face * 0.618) % 1));
let faceAt; // from a pixel to the face that shows there, or -1

document.title = document.getElementById("title").textContent = part.title;
document.getElementById("verdict").textContent =
  "Click a face for its name, and hold Shift for several." + (isSolid ? " Drag to turn the part, and scroll to zoom." : "");
const side = document.getElementById("numbers");
const picked = element(side, "p", { id: "picked", textContent: "No face is chosen." });
const entry = element(side, "code", { id: "entry", hidden: true });
const list = element(side, "p", { id: "faces" });
const buttons = part.faces.map(([name, description], face) =>
  element(list, "button", { textContent: `${name}: ${description}`, onclick: (event) => choose(face, event.shiftKey) }));
const canvas = element(document.getElementById("pictures"), "canvas", { width: 700, height: 560 });

function drawOutside(pen) {
  const shares = new Float32Array(places[0].length);
  corners.forEach((point, i) => (shares[point] = shadeOf(faceOf[Math.floor(i / 3)])));
  const { owners } = drawSolid(pen, corners, places, shares, shares, view, ["x", "y", "z"]);
  const faces = owners.map((triangle) => (triangle < 0 ? -1 : faceOf[triangle]));
  // Small triangles of unlike sizes leave cracks of one pixel, through which another face would show.
  for (const step of [1, canvas.width]) {
    for (let at = step; at + step < faces.length; at++) if (faces[at - step] === faces[at + step]) faces[at] = faces[at - step];
  }
  faces.forEach((face, at) => {
    const isBorder = face !== faces[at + 1] || face !== faces[at + canvas.width];
    if (isBorder && at + canvas.width < faces.length) pen.fillRect(at % canvas.width, Math.floor(at / canvas.width), 1, 1);
  });
  return (x, y) => faces[Math.floor(y) * canvas.width + Math.floor(x)] ?? -1;
}

function drawOutline(pen) {
  const [across, up] = places.map((each) => extent(each));
  const scale = Math.min((canvas.width - 60) / (across[1] - across[0]), (canvas.height - 60) / (up[1] - up[0]));
  const ends = (line) => [0, 1].map((k) => corners[2 * line + k]).map((i) => [canvas.width / 2 + scale * places[0][i], canvas.height / 2 - scale * places[1][i]]);
  faceOf.forEach((face, line) => {
    pen.beginPath();
    ends(line).forEach((end) => pen.lineTo(...end));
    Object.assign(pen, { strokeStyle: `rgb(${COLOURS[Math.floor(256 * shadeOf(face))].join()})`, lineWidth: 6, lineCap: "round" }).stroke();
  });
  return (x, y) => {
    let [least, nearest] = [20, -1];
    faceOf.forEach((face, line) => {
      const [[ax, ay], [bx, by]] = ends(line);
      const along = Math.max(0, Math.min(1, ((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / ((bx - ax) ** 2 + (by - ay) ** 2)));
      const gap = Math.hypot(x - ax - along * (bx - ax), y - ay - along * (by - ay));
      if (gap < least) [least, nearest] = [gap, face];
    });
    return nearest;
  };
}

function draw() {
  faceAt = (isSolid ? drawOutside : drawOutline)(cleared(canvas));
}

function choose(face, isAdded) {
  if (!isAdded) chosen.clear();
  if (face >= 0 && !chosen.delete(face)) chosen.add(face);
  buttons.forEach((button, each) => button.classList.toggle("chosen", chosen.has(each)));
  const names = [...chosen].map((each) => part.faces[each][0]);
  picked.textContent = chosen.has(face) ? part.faces[face].join(": ") : names.join(", ") || "No face is chosen.";
  Object.assign(entry, { hidden: !names.length, textContent: `boundaries = { chosen = ${JSON.stringify(names)} }` });
  draw();
}

const pixelOf = (event) => [event.offsetX, event.offsetY].map((offset) => (offset * canvas.width) / canvas.clientWidth);
let pressed = [0, 0];
canvas.addEventListener("pointerdown", (event) => (pressed = pixelOf(event)));
canvas.addEventListener("click", (event) => {
  const [x, y] = pixelOf(event);
  if (Math.hypot(x - pressed[0], y - pressed[1]) < 4) choose(faceAt(x, y), event.shiftKey);
});
if (isSolid) makeTurnable(canvas, view, draw);
draw();

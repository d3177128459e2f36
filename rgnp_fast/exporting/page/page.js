// Builds the page from the model. Every name goes in as text, never as markup.

const model = JSON.parse(document.getElementById("model").textContent);
// A slider stops at numbers with enough digits to tell a thousandth of its range, so its box shows exactly what is used.
const rounded = (value, { low, high }) => +value.toPrecision(Math.min(15, 4 + Math.ceil(Math.log10(Math.max(-low, high) / (high - low)) - 0.31)));
const values = model.sliders.map((own) => (own.isTime ? own.high : rounded(own.isLog ? Math.sqrt(own.low * own.high) : (own.low + own.high) / 2, own)));

function addSlider(parent, { name, low, high, isLog }, index) {
  const [position, value] = isLog ? [Math.log, Math.exp] : [Number, Number];
  const row = element(parent, "label", { className: "slider" });
  element(row, "span", { textContent: name });
  const slider = element(row, "input", { type: "range", name, step: "any", min: position(low), max: position(high) });
  const box = element(row, "input", { type: "number", step: "any", min: low, max: high, ariaLabel: name });
  const show = () => ((slider.value = position(values[index])), (box.value = written(values[index], 15)));
  const take = (given) => {
    if (Number.isFinite(given)) values[index] = Math.min(high, Math.max(low, given));
    show();
    redraw();
  };
  slider.addEventListener("input", () => take(rounded(value(slider.valueAsNumber), { low, high })));
  box.addEventListener("change", () => take(box.valueAsNumber));
  show();
}

// Each of these two adds a panel, and returns the function that shows its results.
function addTable(panel) {
  const table = element(document.getElementById("numbers"), "table");
  const header = element(element(table, "thead"), "tr");
  for (const textContent of ["output", "value", "± 2 deviations"]) element(header, "th", { textContent });
  const body = element(table, "tbody");
  return ({ places, mean, stddev }) => {
    body.replaceChildren();
    mean.forEach((value, i) => {
      const point = Math.floor(i / panel.names.length);
      const place = panel.axes.map((axis, a) => `${axis}=${written(places[point * panel.axes.length + a])}`).join(", ");
      const row = element(body, "tr");
      element(row, "th", { textContent: panel.names[i % panel.names.length] + (place && `(${place})`) });
      element(row, "td", { textContent: earned(value, stddev[i]) });
      element(row, "td", { textContent: "± " + written(2 * stddev[i], 2) });
    });
  };
}

function addPicture(panel) {
  const figure = element(document.getElementById("pictures"), "figure");
  const chosen = (texts) => {
    const menu = element(figure, "select", { onchange: () => draw() });
    texts.forEach((textContent) => element(menu, "option", { textContent }));
    return menu;
  };
  const choices = [
    ...panel.vectors.map(({ name, columns }) => ({ label: `|${name}|`, columns })),
    ...panel.names.map((label, i) => ({ label, columns: [i] })),
  ];
  const which = chosen(choices.map(({ label }) => label));
  const shown = panel.kind === "map" ? chosen(["value", "its deviation"]) : null;
  const moving = panel.vectors.find(({ isDisplacement }) => isDisplacement);
  const shape = moving && chosen(["deformed", "undeformed"]);
  const isSolid = panel.axes.length === 3;
  element(figure, "span", { className: "note", textContent: isSolid ? "Drag to turn the part." : shown ? "" : "The band is ± 2 deviations." });
  const canvas = element(figure, "canvas", { width: 680, height: shown ? 480 : 300 });
  const caption = element(figure, "figcaption", { className: "note" });
  const view = { turn: -0.6, tilt: 0.45, size: 0, zoom: 1, shift: [0, 0] };
  let last;
  function draw(results = last) {
    last = results;
    const entries = (flat, { columns }) => columns.map((c) => column(flat, panel.names.length, c));
    const choice = choices[which.selectedIndex];
    const [mean, stddev] = [results.mean, results.stddev].map((flat) => entries(flat, choice)).map((own) => (own.length > 1 ? magnitudes(own) : own[0]));
    if (!shown) return drawCurve(canvas, { ...results, mean, stddev }, [panel.axes[0], choice.label]);
    const displacements = shape?.selectedIndex === 0 && entries(results.mean, moving);
    const { peak, isHidden, magnification } = drawMap(canvas, panel, results, shown.selectedIndex ? stddev : mean, view, displacements);
    const place = panel.axes.map((axis, a) => `${axis}=${written(results.places[peak * panel.axes.length + a], 3)}`).join(", ");
    const size = shown.selectedIndex ? written(stddev[peak], 2) : `${earned(mean[peak], stddev[peak])} ± ${written(2 * stddev[peak], 2)}`;
    caption.textContent = `The peak among the drawn points is ${size}, at ${place}${isHidden ? ", on the far side" : ""}.` + (magnification ? ` Displacements are drawn × ${written(magnification)}.` : "");
  }
  if (isSolid) makeTurnable(canvas, view, draw);
  return draw;
}

const panels = model.panels.map((own) => {
  const panel = { ...own, triangles: own.triangles && Int32Array.from(unpacked(own.triangles)) };
  const show = (panel.kind === "numbers" ? addTable : addPicture)(panel);
  return { names: panel.names, axes: panel.axes, valuesAt: compiled(own.values), placesAt: compiled(own.places), show };
});

function redraw() {
  for (const panel of panels) {
    const [[mean, stddev], [places, depths]] = [panel.valuesAt(values), panel.placesAt(values)];
    panel.show((panel.results = { mean, stddev, places, depths }));
  }
}

document.title = document.getElementById("title").textContent = model.title;
Object.assign(document.getElementById("verdict"), { className: model.status, textContent: model.verdict });
const functions = new Map(); // a function's terms are folded away under its name
model.sliders.forEach((slider, index) => {
  const [owner, term] = slider.name.split("[");
  if (term && !functions.has(owner)) {
    functions.set(owner, element(document.getElementById("sliders"), "details", { open: true }));
    element(functions.get(owner), "summary", { textContent: `The terms of ${owner}` });
  }
  if (slider.isShown) addSlider(functions.get(owner) ?? document.getElementById("sliders"), slider, index);
});
const fitError = Math.max(...model.panels.map((panel) => panel.fitError));
if (fitError) {
  const textContent = `A polynomial stands for the model here, within ${written(100 * fitError, 2)}% of the spread of its values. The deviations include that.`;
  element(document.getElementById("numbers"), "p", { className: "note", textContent });
}
redraw();

// The controls. The page sends only numbers, and puts the model's text in as text.
import { drawPlane, drawSeries, placeOf } from "./plots.js";

const byId = (id) => document.getElementById(id);
const model = await (await fetch("model")).json();
const setting = {
  parameters: model.parameters.map((each) => each.value),
  start: model.states.map((each) => each.value),
  until: [model.until],
  plane: model.plane,
  slider: [0],
};
// The setting of the last view with a stable regime, from which limits are sought.
let lastStable = null;
// The slider whose limits are shown, with the `span` of values to which the latest ones apply.
let marked = null;

async function post(path, numbers) {
  const headers = { "Content-Type": "application/json" };
  const response = await fetch(path, { method: "POST", headers, body: JSON.stringify(numbers) });
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

// A drag asks faster than answers come. So one runs at a time, and then only the latest.
function latestOnly(work) {
  let isRunning = false;
  let waiting = null;
  return async (...given) => {
    waiting = given;
    if (isRunning) return;
    isRunning = true;
    while (waiting) {
      const next = waiting;
      waiting = null;
      await work(...next);
    }
    isRunning = false;
  };
}

function complain(error) {
  const isGone = error instanceof TypeError;
  byId("error").textContent = isGone ? "jaximp has stopped. Start it again." : error.message;
}

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function fromTemplate(id, name, parent) {
  const node = byId(id).content.firstElementChild.cloneNode(true);
  node.querySelector("span").textContent = name;
  return byId(parent).appendChild(node);
}

const redraw = latestOnly(async () => {
  const sent = structuredClone(setting);
  const slow = setTimeout(() => document.body.classList.add("stale"), 600);
  try {
    await show(await (await post("view", sent)).json(), sent);
    document.body.classList.remove("stale");
  } catch (error) {
    document.body.classList.add("stale");
    complain(error);
  }
  clearTimeout(slow);
});

async function show(view, sent) {
  const names = sent.plane.map((index) => model.states[index].name);
  await drawSeries(byId("series"), view.series, sent.until[0]);
  if (model.states.length > 1) await drawPlane(byId("plane"), view.plane, view.box, names);
  byId("error").textContent = "";
  byId("verdict").textContent = view.verdict;
  byId("command").textContent = view.command;
  byId("warnings").replaceChildren(...view.warnings.map((text) => element("li", text)));
  // A start may be a formula of the parameters.
  startFields.forEach((field, i) => {
    if (field !== document.activeElement) field.value = view.start[i];
  });
  if (view.is_stable) lastStable = sent;
  followRegime();
}

function clearLimits() {
  marked = null;
  for (const node of document.querySelectorAll(".marks, #limits")) node.replaceChildren();
}

const findLimits = latestOnly(async (request, from) => {
  if (request !== marked) return;
  const found = await post("limits", { ...from, slider: [request.index] }).then(
    (response) => response.json(),
    (error) => ({ marks: [], text: error.message }),
  );
  if (request !== marked) return;
  const { name, range: [low, high] } = model.parameters[request.index];
  const now = from.parameters[request.index];
  const marks = found.marks.filter((value) => low <= value && value <= high).map((value) => {
    const mark = element("i", "");
    mark.style.left = `${(100 * (value - low)) / (high - low)}%`;
    return mark;
  });
  sliders[request.index].querySelector(".marks").append(...marks);
  byId("limits").textContent = `From ${name} = ${now}. ${found.text}`;
  request.span = found.span ?? [now, now];
  followRegime();
});

function seekLimits(from) {
  marked.span = null;
  byId("limits").textContent = `Finding the limits of ${model.parameters[marked.index].name}…`;
  findLimits(marked, structuredClone(from));
}

// Whether a setting differs from the present one only in this parameter.
function isLike(other, index) {
  const isSame = (value, i) => i === index || value === setting.parameters[i];
  return other && String(other.start) === String(setting.start) && other.parameters.every(isSame);
}

// Beyond a limit there may be another stable regime, which has limits of its own.
function followRegime() {
  if (!marked?.span || !isLike(lastStable, marked.index)) return;
  const value = lastStable.parameters[marked.index];
  if (value < marked.span[0] || value > marked.span[1]) seekLimits(lastStable);
}

function takeUp(index) {
  if (marked?.index === index) return;
  clearLimits();
  marked = { index };
  seekLimits(isLike(lastStable, index) ? lastStable : setting);
}

function addSlider({ name, value, range: [low, high] }, index) {
  const node = fromTemplate("slider", name, "sliders");
  const [field, slider] = node.querySelectorAll("input");
  Object.assign(slider, { min: low, max: high, ariaLabel: name, name });
  field.value = slider.value = value;
  const set = (next) => {
    takeUp(index);
    setting.parameters[index] = field.value = slider.value = next;
    redraw();
  };
  const places = Math.min(100, 3 - Math.floor(Math.log10(high - low)));
  const rounded = (x) => (places >= 0 ? Number(x.toFixed(places)) : Number(x.toPrecision(4)));
  slider.onpointerdown = () => takeUp(index);
  slider.oninput = () => set(Math.min(high, Math.max(low, rounded(slider.valueAsNumber))));
  field.onchange = () => field.value && set(field.valueAsNumber);
  return node;
}

function setStart(values) {
  for (const [index, value] of values) setting.start[index] = startFields[index].value = value;
  clearLimits();
  redraw();
}

function addState({ name, value }, index) {
  const field = fromTemplate("state", name, "start").querySelector("input");
  field.value = value;
  field.onchange = () => field.value && setStart([[index, field.valueAsNumber]]);
  return field;
}

function addAxis(id, side) {
  byId(id).append(...model.states.map((each) => element("option", each.name)));
  byId(id).selectedIndex = setting.plane[side];
  byId(id).parentElement.style.display = model.states.length < 3 ? "none" : "";
  byId(id).onchange = () => {
    setting.plane[side] = byId(id).selectedIndex;
    redraw();
  };
}

async function download(name) {
  try {
    const href = URL.createObjectURL(await (await post(name, setting)).blob());
    Object.assign(document.createElement("a"), { href, download: name }).click();
  } catch (error) {
    complain(error);
  }
}

document.title = byId("name").textContent = model.name;
const sliders = model.parameters.map(addSlider);
const startFields = model.states.map(addState);
["across", "up"].forEach(addAxis);
byId("plane").hidden = model.states.length < 2;
byId("plane").addEventListener("click", (event) => {
  const place = placeOf(byId("plane"), event);
  if (place) setStart(place.map((value, side) => [setting.plane[side], value]));
});
byId("until").value = model.until;
byId("until").onchange = () => {
  setting.until = [byId("until").valueAsNumber];
  redraw();
};
byId("save-model").onclick = () => download("model.toml");
byId("save-figure").onclick = () => download("figure.png");
redraw();

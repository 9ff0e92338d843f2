// Drawing the server's traces with Plotly.
const CONFIG = { staticPlot: true, responsive: true };
const MARGIN = { l: 70, r: 15, t: 10, b: 45 };
const AXIS = { zeroline: false, showgrid: false, showline: true, ticks: "outside" };

// A state's name holds no angle bracket, so Plotly finds no tag in it.
const axis = (text, more) => ({ ...AXIS, title: { text }, exponentformat: "e", ...more });

export function drawSeries(node, traces, until) {
  const height = 1 / traces.length;
  const suffix = (row) => (row ? row + 1 : "");
  const lowest = `y${suffix(traces.length - 1)}`;
  const layout = { margin: MARGIN, showlegend: false };
  layout.xaxis = axis("time", { range: [0, until], anchor: lowest });
  traces.forEach((trace, row) => {
    const top = 1 - row * height;
    trace.yaxis = `y${suffix(row)}`;
    layout[`yaxis${suffix(row)}`] = axis(trace.name, { domain: [top - 0.92 * height, top] });
  });
  return Plotly.react(node, traces, layout, CONFIG);
}

const PLANE_MARGIN = { ...MARGIN, b: 120, autoexpand: false };

export function drawPlane(node, traces, box, names) {
  const layout = {
    margin: PLANE_MARGIN,
    xaxis: axis(names[0], { range: box[0] }),
    yaxis: axis(names[1], { range: box[1] }),
    legend: { orientation: "h", y: 0, yref: "container", yanchor: "bottom", font: { size: 11 } },
  };
  return Plotly.react(node, traces, layout, CONFIG);
}

// The two states under the pointer, to about a pixel, or null outside the axes.
export function placeOf(node, event) {
  const frame = node.getBoundingClientRect();
  const { l, r, t, b } = PLANE_MARGIN;
  const shares = [
    (event.clientX - frame.left - l) / (frame.width - l - r),
    (frame.bottom - b - event.clientY) / (frame.height - t - b),
  ];
  if (!node.layout || shares.some((share) => share < 0 || share > 1)) return null;
  return [node.layout.xaxis.range, node.layout.yaxis.range].map(([low, high], side) => {
    const pixel = 10 ** Math.floor(Math.log10((high - low) / 500));
    const value = Math.round((low + shares[side] * (high - low)) / pixel) * pixel;
    return Number(value.toPrecision(12));
  });
}

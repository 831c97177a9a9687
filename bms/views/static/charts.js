// The live charts. `Chart` is Chart.js, which the page has loaded by now.

const BLUE = "#2a8bd0";
const AMBER = "#e08a1e";
const CHARTS = [
  { title: "Current (A)", fromZero: true, leastSpan: 0.1, lines: { current_a: ["current", BLUE] } },
  { title: "Highest and lowest cell (V)", leastSpan: 0.02, lines: { highest_v: ["highest", AMBER], lowest_v: ["lowest", BLUE] } },
  { title: "Spread between the cells (mV)", fromZero: true, leastSpan: 10, lines: { spread_mv: ["spread", BLUE] } },
  { title: "Hottest and coldest sensor (°C)", leastSpan: 2, lines: { hottest_c: ["hottest", AMBER], coldest_c: ["coldest", BLUE] } },
];
const TICKS_S = [120, 300, 600, 900, 1800, 3600, 7200, 14400, 21600];
const MOST_TICKS = 5;

function ago(timeS) {
  const minutes = Math.round(-timeS / 60);
  if (minutes === 0) return "now";
  return minutes < 120 ? `−${minutes} min` : `−${+(minutes / 60).toFixed(1)} h`;
}

function roundTicks(axis) {
  const stepS = TICKS_S.find((step) => -axis.min / step <= MOST_TICKS) ?? TICKS_S.at(-1);
  const count = Math.floor(-axis.min / stepS);
  axis.ticks = Array.from({ length: count + 1 }, (_, index) => ({ value: (index - count) * stepS }));
}

function makeChart(parent, { title, fromZero, leastSpan, lines }) {
  const box = parent.appendChild(document.createElement("div"));
  box.appendChild(document.createElement("h3")).textContent = title;
  const frame = box.appendChild(document.createElement("div"));
  frame.className = "frame";
  const canvas = frame.appendChild(document.createElement("canvas"));
  canvas.setAttribute("role", "img");
  canvas.setAttribute("aria-label", title);
  // Without a least span, the noise of a resting pack would fill the chart.
  const widen = (axis) => {
    const short = Math.max(leastSpan - (axis.max - axis.min), 0);
    axis.min = fromZero ? Math.min(axis.min, 0) : axis.min - short / 2;
    axis.max = fromZero ? Math.max(axis.max, leastSpan) : axis.max + short / 2;
  };
  const datasets = Object.entries(lines).map(([key, [label, colour]]) => ({ key, label, data: [], borderColor: colour, backgroundColor: colour }));
  return new Chart(canvas, {
    type: "line",
    data: { datasets },
    options: {
      animation: false,
      maintainAspectRatio: false,
      elements: { point: { radius: 0 }, line: { borderWidth: 1.6 } },
      interaction: { mode: "index", intersect: false },
      plugins: { legend: { display: false }, tooltip: { callbacks: { title: ([point]) => ago(point.parsed.x) } } },
      scales: {
        x: { type: "linear", min: -600, max: 0, afterBuildTicks: roundTicks, ticks: { callback: ago, maxRotation: 0 } },
        y: { afterDataLimits: widen, afterFit: (axis) => (axis.width = 50), ticks: { maxTicksLimit: 6 } },
      },
    },
  });
}

/** Put the charts in `parent`, and return a function that draws a history in them. */
export function makeCharts(parent) {
  Chart.defaults.color = "#7d8790";
  Chart.defaults.borderColor = "rgba(125, 135, 144, 0.2)";
  const charts = CHARTS.map((kind) => makeChart(parent, kind));
  return (history, spanS) => {
    for (const chart of charts) {
      chart.options.scales.x.min = -spanS;
      for (const line of chart.data.datasets) line.data = history.time_s.map((x, index) => ({ x, y: history[line.key][index] }));
      chart.update();
    }
  };
}

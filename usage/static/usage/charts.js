// Draws each .ct-chart from the JSON beside its canvas (usage/admin/charts.py), with the Chart.js that Unfold bundles.
(() => {
  const COLOURS = ["#8b5cf6", "#0ea5e9", "#f59e0b", "#10b981", "#ec4899", "#64748b", "#84cc16", "#b45309"];

  const themeColour = (name) => getComputedStyle(document.body).getPropertyValue(name).trim();
  const text = () => themeColour("--ct-muted");
  const line = () => themeColour("--ct-line");

  function tickLabel(value, index, ticks) {
    const step = ticks.length > 1 ? ticks[1].value - ticks[0].value : 1;
    const places = Number.isInteger(step) ? 0 : Math.min(Math.max(2, Math.ceil(-Math.log10(step) - 1e-9)), 12);
    return `$${value.toLocaleString("en-US", { minimumFractionDigits: places, maximumFractionDigits: places })}`;
  }

  function draw(box) {
    const drawing = JSON.parse(box.querySelector("script").textContent);
    const pointed = (chart, event) =>
      chart.getElementsAtEventForMode(event, "nearest", { intersect: drawing.type === "bar" }, false)[0];

    function openRows(event, _, chart) {
      const point = pointed(chart, event);
      if (!point) return;
      const url = new URL(drawing.series[point.datasetIndex].url, location.href);
      const [from, to] = drawing.spans[point.index];
      url.searchParams.set("from", from);
      url.searchParams.set("to", to);
      location.assign(url);
    }

    return new Chart(box.querySelector("canvas"), {
      type: drawing.type,
      data: {
        labels: drawing.labels,
        datasets: drawing.series.map((series, number) => ({
          label: series.label,
          data: series.heights,
          backgroundColor: COLOURS[number],
          borderColor: COLOURS[number],
          maxBarThickness: 48,
          pointRadius: 2,
          spanGaps: true,
        })),
      },
      options: {
        animation: false,
        maintainAspectRatio: false,
        interaction: { mode: "index", intersect: false },
        onClick: openRows,
        onHover: (event, _, chart) => (chart.canvas.style.cursor = pointed(chart, event) ? "pointer" : ""),
        scales: {
          x: { stacked: true, grid: { display: false }, ticks: { color: text, maxRotation: 0, autoSkipPadding: 24 } },
          y: {
            stacked: true,
            beginAtZero: true,
            border: { display: false },
            grid: { color: line },
            ticks: { color: text, callback: tickLabel, maxTicksLimit: 6 },
          },
        },
        plugins: {
          legend: {
            display: drawing.type === "bar",
            position: "bottom",
            labels: { boxWidth: 10, boxHeight: 10, color: text },
          },
          tooltip: {
            filter: (item) => item.raw,
            callbacks: {
              label: (item) => `${item.dataset.label}: ${drawing.series[item.datasetIndex].texts[item.dataIndex]}`,
            },
          },
        },
      },
    });
  }

  addEventListener("load", () => {
    const charts = [...document.querySelectorAll(".ct-chart")].map(draw);
    const recolour = new MutationObserver(() => charts.forEach((chart) => chart.update()));
    recolour.observe(document.documentElement, { attributeFilter: ["class"] });
  });
})();
